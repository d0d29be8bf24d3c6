package simtest

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/participantlib"
)

func (w *world) optCommittedBy(m *machine, id participantlib.ID) bool {
	return slices.ContainsFunc(w.answersSoFar(), func(a checker.Answer) bool {
		return a.Member == m.name && a.Txn == id.String() && a.Verdict == checker.SaidOptCommitted
	})
}

// The leader has every vote and is asked for the outcome, and then dies with one of
// the votes. The initiator is deaf, so only the checker hears what the leader said.
func TestCutOffLeaderSaysCommittedToNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{})
		asker := w.newAsker()
		defer asker.Close()
		time.Sleep(time.Second)
		leader, voter, p := w.leader(), w.stores[0], w.initiator.running()
		tx, record, err := w.work(w.ctx, p, w.writeAll("hot"))
		must(t, err)
		w.weather.block(time.Second, []*machine{leader, voter}, except(w.members(), leader))
		w.weather.block(time.Second, only(leader), only(w.initiator))
		time.AfterFunc(50*time.Millisecond, func() { askEveryMember(asker, []participantlib.ID{tx.ID()}) })
		time.AfterFunc(100*time.Millisecond, func() {
			leader.cutPower(3 * time.Second)
			voter.cutPower(time.Second)
		})
		err = w.commit(w.ctx, tx, record)
		w.audit()
		if !errors.Is(err, participantlib.ErrAborted) || !w.optCommittedBy(leader, tx.ID()) {
			t.Errorf("want an opt-commit that turns out wrong, and Commit returned %v", err)
		}
	})
}

// A follower's order of arrival is not the log's, so its guesses would cause
// cascading aborts.
func TestFormerLeaderOptCommitsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{})
		former := w.leader()
		w.weather.partition(2*time.Second, only(former), w.members())
		time.Sleep(6 * time.Second)
		id, err := w.transact(w.ctx, w.initiator.running(), w.writeAll("hot"), false)
		must(t, err)
		for _, m := range w.members() {
			if said := w.optCommittedBy(m, id); said != (m == w.leader()) || m == former && said {
				t.Errorf("%s announced the opt-commit: %v; %s led before, and %s now", m.name, said, former.name, w.leader().name)
			}
		}
		w.audit()
	})
}
