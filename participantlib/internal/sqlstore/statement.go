package sqlstore

import (
	"context"
	"errors"
	"sync"
)

var (
	errOverlap     = errors.New("a branch runs one statement at a time: close the previous rows first")
	errClosed      = errors.New("the branch is closed")
	errInterrupted = errors.New("the transaction ended while a statement was running")
)

// Statement is the application's use of a session, from sending SQL until its
// results are closed. A rollback may come at any moment in between, so every
// touch of the connection goes through the statement. If it fails, the branch
// is doomed: MySQL would otherwise commit the other statements without it.
type Statement[S Session] struct {
	work   *Work[S]
	cancel context.CancelFunc

	mu           sync.Mutex // held while the connection is touched; before Work.mu
	closeResults func() error
	ended        bool
	err          error
}

// Exec runs a statement whose results are consumed by the time send returns.
func (w *Work[S]) Exec(ctx context.Context, send func(context.Context, S) error) error {
	return w.Query(ctx, func(ctx context.Context, session S) (func() error, error) {
		return nil, send(ctx, session)
	}).End(nil)
}

// Query starts a statement. send returns the function that closes its results.
// If the statement cannot start, it is returned already ended, with the error.
func (w *Work[S]) Query(ctx context.Context, send func(context.Context, S) (closeResults func() error, err error)) *Statement[S] {
	if err := w.branch.Enter(); err != nil {
		return &Statement[S]{ended: true, err: err}
	}
	ctx, cancel := context.WithCancel(ctx)
	s := &Statement[S]{work: w, cancel: cancel}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := w.admit(s); err != nil {
		s.end(err)
		return s
	}
	// If send panics, the statement stays running and the branch cannot commit.
	closeResults, err := send(ctx, w.session)
	if err != nil {
		s.end(err)
		return s
	}
	s.closeResults = closeResults
	return s
}

func (w *Work[S]) admit(s *Statement[S]) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.closed:
		return errClosed
	case w.running != nil:
		return errOverlap
	}
	w.running = s
	return nil
}

// Step runs read on the open results. An error from it ends the statement. Once
// the statement has ended, read is not run and Step returns [Statement.Err].
func (s *Statement[S]) Step(read func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		if err := read(); err != nil {
			s.end(err)
		}
	}
	return s.err
}

// Err returns the error with which the statement ended, if it has.
func (s *Statement[S]) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// End closes the results, unless that was done, and returns [Statement.Err].
func (s *Statement[S]) End(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		s.end(err)
	}
	return s.err
}

func (s *Statement[S]) interrupt() {
	s.cancel() // Both drivers drop the connection, which unblocks the holder of mu.
	_ = s.End(errInterrupted)
}

func (s *Statement[S]) end(err error) {
	w := s.work
	s.ended = true
	if s.closeResults != nil {
		if closeErr := s.closeResults(); err == nil {
			err = closeErr
		}
	}
	if err == nil {
		err = w.session.Intact()
	}
	if err != nil {
		s.err = w.branch.Fail(w.classify(err))
	}
	s.cancel()
	w.mu.Lock()
	if w.running == s {
		w.running = nil
	}
	w.mu.Unlock()
	w.branch.Leave()
}
