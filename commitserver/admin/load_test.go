package admin_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/participantlib"
)

// load keeps transactions over two stores going, and records them.
type load struct {
	*rig
	stores  []*store
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	history  checker.History
	commits  []time.Duration
	failures []error // aborts for any reason but contention, and unknown outcomes
}

func (r *rig) startLoad(think time.Duration) *load {
	return r.startLoadOn(think, r.open("a"), r.open("b"))
}

func (r *rig) startLoadOn(think time.Duration, stores ...*store) *load {
	l := &load{rig: r, stores: stores}
	ctx, stop := context.WithCancel(r.ctx)
	l.stop = stop
	began := time.Now()
	for worker := range 3 {
		l.workers.Go(func() {
			for random := rand.New(rand.NewPCG(1, uint64(worker))); ctx.Err() == nil; time.Sleep(think) {
				l.attempt(began, l.stores[worker%2], fmt.Sprint("k", random.IntN(4)))
			}
		})
	}
	r.Cleanup(func() {
		stop()
		l.workers.Wait()
	})
	l.progress()
	return l
}

func (l *load) attempt(began time.Time, home *store, key string) {
	record := checker.Txn{Start: time.Since(began)}
	tx, err := home.client.Begin(l.ctx)
	if err == nil {
		defer tx.Rollback()
		for i := 0; i < len(l.stores) && err == nil; i++ {
			access := checker.Access{Key: checker.Key{Store: l.stores[i].name, Name: key}, Wrote: true}
			access.Saw, err = l.stores[i].put(l.ctx, home, tx, key)
			record.Accesses = append(record.Accesses, access)
		}
	}
	if err == nil {
		err = tx.Commit(l.ctx)
	}
	abort, _ := errors.AsType[*participantlib.AbortError](err)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		record.ID, record.End, record.Outcome = tx.ID().String(), time.Since(began), checker.Committed
		l.history.Txns, l.commits = append(l.history.Txns, record), append(l.commits, record.End)
	} else if abort == nil ||
		abort.Reason != participantlib.ReasonConflict && abort.Reason != participantlib.ReasonLenderAborted {
		l.failures = append(l.failures, err)
	}
}

// progress waits for some more commits.
func (l *load) progress() {
	l.Helper()
	count := func() int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return len(l.commits)
	}
	before := count()
	l.await("transactions commit", func() bool { return count() >= before+6 })
}

// finish checks for failed commits and violations, and returns the longest time
// without a commit.
func (l *load) finish() (pause time.Duration) {
	l.Helper()
	l.progress()
	l.stop()
	l.workers.Wait()
	if len(l.failures) > 0 {
		l.Errorf("%d transactions failed, the first with: %v", len(l.failures), l.failures[0])
	}
	l.await("all is applied", func() bool {
		s := l.servers[l.leader()].Report()
		return s.Open+s.Unapplied == 0
	})
	l.history.InDoubt = map[string]int{}
	for _, s := range l.stores {
		l.history.InDoubt[s.name] = s.Prepared()
		l.must(s.Scan(l.ctx, func(key string, value []byte) error {
			l.history.Final = append(l.history.Final, checker.Version{
				Key: checker.Key{Store: s.name, Name: key}, Writer: string(value),
			})
			return nil
		}))
	}
	l.await("the members stand at one index", func() bool {
		l.history.Members = nil
		for name, s := range l.servers {
			index, sum := s.Digest()
			l.history.Members = append(l.history.Members, checker.Member{Name: name, Applied: index, Digest: sum})
		}
		return !slices.ContainsFunc(l.history.Members, func(m checker.Member) bool {
			return m.Applied != l.history.Members[0].Applied
		})
	})
	l.must(checker.Verify(&l.history))
	for i := range l.commits[1:] {
		pause = max(pause, l.commits[i+1]-l.commits[i])
	}
	l.Logf("%d commits, longest pause %v", len(l.commits), pause)
	return pause
}
