package participantlib

import (
	"context"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

const (
	// resolvers calls of Store.Resolve run at once, not counting the slow ones.
	resolvers   = 8
	slowResolve = 100 * time.Millisecond
	// maxResolving counts those too.
	maxResolving = 128
	// maxQueued branches wait for a call. The next scan finds the rest again.
	maxQueued = 16 * txn.MaxRefs
)

// lane limits a set of calls. Each running one has a place in all, and each that is not
// yet slow has one in quick.
type lane struct{ quick, all chan struct{} }

func newLane() lane { return lane{make(chan struct{}, resolvers), make(chan struct{}, maxResolving)} }

// run calls f when there is room, unless ctx ends first.
func (l lane) run(ctx context.Context, f func()) {
	select {
	case l.all <- struct{}{}:
		defer func() { <-l.all }()
	case <-ctx.Done():
		return
	}
	select {
	case l.quick <- struct{}{}:
	case <-ctx.Done():
		return
	}
	makeRoom := sync.OnceFunc(func() { <-l.quick })
	defer makeRoom()
	defer time.AfterFunc(slowResolve, makeRoom).Stop()
	f()
}

// resolver makes each call of Store.Resolve by itself, so that a branch for which the
// store hangs or fails holds up no other.
type resolver struct {
	p            *participant
	first, again lane // again is for the branches whose last call failed

	mu     sync.Mutex
	queued map[BranchID]bool      // a call is waiting or running
	failed map[BranchID]time.Time // when the last call did; kept for storeTimeout
}

func newResolver(p *participant) *resolver {
	return &resolver{
		p: p, first: newLane(), again: newLane(), queued: map[BranchID]bool{}, failed: map[BranchID]time.Time{},
	}
}

// start does nothing if a call for the branch is under way. done runs after a success.
func (r *resolver) start(id BranchID, commit bool, done func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.queued[id] || len(r.queued) >= maxQueued {
		return
	}
	r.queued[id] = true
	l, p := r.first, r.p
	if _, failed := r.failed[id]; failed {
		l = r.again
	}
	p.calls.Go(func() {
		var err error
		l.run(p.closing, func() {
			ctx, cancel := context.WithTimeout(p.closing, storeTimeout)
			defer cancel()
			if err = p.backend.Resolve(ctx, id, commit); err == nil {
				done()
			}
		})
		p.warn(err, "prepared branch not resolved; retrying")
		r.ended(id, err)
	})
}

func (r *resolver) ended(id BranchID, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.queued, id)
	if delete(r.failed, id); err != nil {
		r.failed[id] = time.Now()
	}
}

// forgetFailures drops those of branches that somebody else must have finished.
func (r *resolver) forgetFailures() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, at := range r.failed {
		if time.Since(at) > storeTimeout {
			delete(r.failed, id)
		}
	}
}
