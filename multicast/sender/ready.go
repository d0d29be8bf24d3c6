package sender

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
)

// linger is how long the links stay busy after the sender was last used.
const linger = 3 * time.Second

// Ready returns nil once a member that has a leader has answered within the last
// 2 s. It is cheap if that is already so, and then ignores ctx. Otherwise it waits,
// but not while [Sender.Err] returns an error.
//
// Like Send it ends a rest, so that for the next 3 s a dead member or a new leader
// is noticed quickly. With a ctx that has ended it does so without waiting.
func (s *Sender) Ready(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stirLocked()
	err := s.waitUntilLocked(ctx, func() bool { return s.restored != nil || time.Since(s.heard) < transport.DeadAfter })
	if err != nil && !errors.Is(err, ErrClosed) {
		return fmt.Errorf("the cluster is out of reach: %w", errors.Join(err, s.problemsLocked()))
	} else if err != nil {
		return err
	}
	return s.restored
}

func (s *Sender) idleLocked() bool {
	return len(s.window) == 0 && s.waiting == 0 && time.Now().After(s.busyUntil)
}

// stirLocked notes that the sender is in use.
func (s *Sender) stirLocked() {
	now := time.Now()
	if now.After(s.busyUntil) {
		for _, l := range s.links {
			l.wake.Raise()
		}
	}
	s.busyUntil = now.Add(linger)
}

// waitUntilLocked frees s.mu while it waits.
func (s *Sender) waitUntilLocked(ctx context.Context, done func() bool) error {
	for !done() {
		if s.ctx.Err() != nil {
			return ErrClosed
		} else if ctx.Err() != nil {
			return ctx.Err()
		}
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.waiting++
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-s.ctx.Done():
		}
		s.mu.Lock()
		s.waiting--
	}
	return nil
}

func (s *Sender) notifyLocked() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// problemsLocked says for each address why it leads to no ready member.
func (s *Sender) problemsLocked() error {
	var errs []error
	for _, l := range s.links {
		switch {
		case l.open:
			errs = append(errs, fmt.Errorf("%s: no leader", l.addr))
		case l.problem == nil || errors.Is(l.problem, context.DeadlineExceeded):
			errs = append(errs, fmt.Errorf("%s: %w", l.addr, s.endpoint.Silence(l.addr)))
		default:
			errs = append(errs, fmt.Errorf("%s: %w", l.addr, l.problem))
		}
	}
	return errors.Join(errs...)
}
