package simtest

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/participantlib"
)

// audit waits for the world to mend, and judges its history. The traffic must
// have ended. It returns the number of commits.
func (w *world) audit() (committed int) {
	w.t.Helper()
	w.awaitAllUp()
	if !eventually(w.resolved) { // before any new work, which would wake a store that sleeps
		w.t.Errorf("after %v without faults, a branch is prepared or a commit is owed", patience)
	}
	asker := w.newAsker()
	defer asker.Close()
	w.abortFarDeadlines(asker)
	w.askAgain()
	w.requireCommit(patience, "without faults")
	w.hearEveryMember(asker)

	h := &checker.History{InDoubt: map[string]int{}}
	for _, m := range w.stores {
		p := m.running()
		if p == nil {
			w.t.Fatalf("%s went down without a fault", m.name)
		}
		eventually(func() bool { return p.store.Prepared() == 0 })
		h.InDoubt[m.name] = p.store.Prepared()
		must(w.t, p.store.Scan(w.ctx, func(key string, value []byte) error {
			at := checker.Key{Store: m.name, Name: key}
			h.Final = append(h.Final, checker.Version{Key: at, Writer: string(value)})
			return nil
		}))
	}
	eventually(func() bool {
		h.Members = w.compareMembers()
		return !slices.ContainsFunc(h.Members, func(m checker.Member) bool { return m.Applied != h.Members[0].Applied })
	})
	if len(h.Members) != len(w.members()) {
		w.t.Errorf("only %d members are up", len(h.Members))
	}
	for _, t := range w.txns {
		if h.Txns = append(h.Txns, *t); t.Outcome == checker.Committed && !strings.HasSuffix(t.ID, declined) {
			committed++
		}
	}
	h.Answers = w.answersSoFar()
	w.countAnswers(h.Answers)
	must(w.t, checker.Verify(h))
	return committed
}

// requireCommit also shows that no lock was left behind.
func (w *world) requireCommit(limit time.Duration, when string) {
	w.t.Helper()
	err := errNoReply
	if began := time.Now(); !within(limit, func() bool {
		if p := w.initiator.running(); p != nil {
			_, err = w.transact(w.ctx, p, w.writeAll(append([]string{secondKey}, keys...)...), false)
		}
		return err == nil
	}) {
		w.t.Errorf("%v: %s, nothing commits for %v: %v", w.now(), when, time.Since(began), err)
	}
}

// askAgain has every transaction's outcome told a second time.
func (w *world) askAgain() {
	p := w.initiator.running()
	var askers sync.WaitGroup
	for _, t := range w.txns {
		id, err := participantlib.ParseID(t.ID)
		if err != nil {
			continue // the reads of a declined one
		}
		askers.Go(func() {
			if !eventually(func() bool {
				err = p.client.Outcome(w.ctx, id)
				return !errors.Is(err, participantlib.ErrUnknown)
			}) {
				w.t.Errorf("without faults: %v", err)
			}
			t.Answers = append(t.Answers, outcome(err))
		})
	}
	askers.Wait()
}

// compareMembers returns the state of the running members, and checks it against
// any that was seen at the same index before, in this life or another.
func (w *world) compareMembers() (states []checker.Member) {
	for _, m := range w.members() {
		p := m.running()
		if p == nil {
			continue
		}
		state := checker.Member{Name: m.name}
		state.Applied, state.Digest = p.server.Digest()
		if first, seen := w.digests[state.Applied]; !seen {
			w.digests[state.Applied] = state
		} else if first.Digest != state.Digest {
			w.t.Errorf("the state differs at one index: %+v and %+v", first, state)
		}
		states = append(states, state)
	}
	return states
}
