package rig

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
	"github.com/optcommit/optcommit/participantlib"
)

// lastCommits passes records on, and remembers each client's latest commits.
type lastCommits struct {
	traffic.Sink
	mu  sync.Mutex
	ids map[int][]string
}

func (l *lastCommits) Attempt(a traffic.Attempt) {
	l.Sink.Attempt(a)
	if a.ID != "" && a.Outcome == checker.Committed {
		l.mu.Lock()
		defer l.mu.Unlock()
		ids := append(l.ids[a.Client], a.ID)
		l.ids[a.Client] = ids[max(0, len(ids)-8):]
	}
}

// releaseCluster waits until the stores have reported the last commits applied.
// An existing cluster would otherwise keep those for stores that never return.
func (r *rig) releaseCluster(ctx context.Context) error {
	last, ok := r.env.Sink.(*lastCommits)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, r.env.Settings.Patience())
	defer cancel()
	for _, ids := range last.ids {
		for _, text := range ids {
			id, err := participantlib.ParseID(text)
			if err == nil {
				err = r.auditor.WaitApplied(ctx, id)
			}
			if err != nil && !errors.Is(err, participantlib.ErrForgotten) {
				return fmt.Errorf("wait until %s is applied: %w", text, err)
			}
		}
	}
	return nil
}
