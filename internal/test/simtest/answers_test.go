package simtest

import (
	"context"
	"slices"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/participantlib"
)

// overhear records, for the checker, whatever a member says to anybody.
func (w *world) overhear(from *machine, payload []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answers = append(w.answers, checker.Overhear(from.name, w.now(), payload)...)
}

// newAsker connects a client that no partition cuts off. Its answers need no
// reader, since every member is overheard.
func (w *world) newAsker() *sender.Sender {
	ctx, cancel := context.WithTimeout(w.ctx, patience)
	defer cancel()
	s, err := sender.Connect(ctx, sender.Config{
		Members: addresses(w.members()), Identity: w.identity(certs.RoleParticipant, "asker"),
		PacketConn: w.net.Listen(w.newAddress()),
	})
	must(w.t, err)
	return s
}

func askEveryMember(s *sender.Sender, ids []participantlib.ID) {
	for chunk := range slices.Chunk(ids, txn.MaxRefs) {
		q := new(wire.Query)
		for i := range chunk {
			q.Txns = append(q.Txns, chunk[i][:])
		}
		s.Tell(wire.Append(nil, q))
	}
}

// keepAsking asks every member about the latest transactions, and an older one,
// until stop ends. Clients ask only when an outcome is late, which would leave a
// member few chances to answer too early.
func (w *world) keepAsking(stop context.Context, s *sender.Sender) {
	defer s.Close()
	rng := w.random(3)
	for w.pace.wait(stop, rng) {
		if all := w.everyID(); len(all) > 0 {
			askEveryMember(s, append(slices.Clone(all[max(0, len(all)-8):]), pick(rng, all...)))
		}
	}
}

func (w *world) everyID() []participantlib.ID {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clip(w.begun)
}

func (w *world) answersSoFar() []checker.Answer {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clip(w.answers)
}

// abortFarDeadlines is for transactions that began on a clock that had stepped ahead.
// If the cluster never heard of one, it would be pending for minutes.
func (w *world) abortFarDeadlines(s *sender.Sender) {
	now, _ := s.Now()
	for _, t := range w.txns {
		if id, err := txn.ParseID(t.ID); err == nil && id.Deadline() > now+patience/2 {
			_, err = s.Send(w.ctx, (&txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.Requested}).Encode())
			must(w.t, err)
		}
	}
}

// hearEveryMember requires an answer from each member about each transaction that
// asked to commit.
func (w *world) hearEveryMember(s *sender.Sender) {
	heard, missing := len(w.answersSoFar()), map[[2]string]bool{}
	var ids []participantlib.ID
	for _, t := range w.txns {
		if id, err := participantlib.ParseID(t.ID); err == nil {
			ids = append(ids, id)
			for _, m := range w.members() {
				missing[[2]string{m.name, t.ID}] = true
			}
		}
	}
	if !eventually(func() bool {
		askEveryMember(s, ids)
		time.Sleep(200 * time.Millisecond)
		for _, a := range w.answersSoFar()[heard:] {
			delete(missing, [2]string{a.Member, a.Txn})
			heard++
		}
		return len(missing) == 0
	}) {
		w.t.Errorf("without faults, these members give no answer: %.300v", missing)
	}
}

// countAnswers adds those that were judged to the tally.
func (w *world) countAnswers(all []checker.Answer) {
	guessed := map[string]bool{}
	for _, a := range all {
		if a.Verdict == checker.SaidOptCommitted {
			guessed[a.Txn] = true
		} else if a.Verdict == checker.SaidAborted && guessed[a.Txn] {
			delete(guessed, a.Txn)
			w.count(wrongOptCommits, 1)
		}
	}
	w.count(answers, len(all))
}
