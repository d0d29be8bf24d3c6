package participantlib_test

import (
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/participantlib"
)

// forgetting is how long the world's members take to forget a raw transaction.
const forgetting = 9 * time.Second

// raw is a participant that speaks the protocol by hand, so that it can replay.
type raw struct {
	*sender.Sender
	w       *world
	notices chan *wire.Notice
}

func (w *world) raw() *raw { return w.rawWith(w.ClientConfig()) }

func (w *world) operator() *raw {
	config := w.ClientConfig()
	config.Identity = w.Identity(certs.RoleAdmin, "operator")
	return w.rawWith(config)
}

func (w *world) rawWith(config participantlib.Config) *raw {
	r := &raw{w: w, notices: make(chan *wire.Notice, 1000)}
	var err error
	r.Sender, err = sender.Connect(w.ctx, sender.Config{
		Members: config.Members, Identity: config.Identity, PacketConn: config.PacketConn,
		Receive: func(payloads [][]byte) {
			for _, p := range payloads {
				n := new(wire.Notice)
				if err := n.UnmarshalVT(p); err != nil {
					w.t.Error(err)
				}
				r.notices <- n
			}
		},
	})
	w.must(err)
	w.t.Cleanup(func() { _ = r.Close() })
	return r
}

func (r *raw) send(c *txn.Command) {
	seq, err := r.Send(r.w.ctx, c.Encode())
	r.w.must(err)
	r.w.must(r.Wait(r.w.ctx, seq))
}

func (r *raw) abort(id participantlib.ID) {
	r.send(&txn.Command{Op: txn.OpAbort, Txn: txn.ID(id), Reason: txn.Requested})
}

// vote returns the only vote of a new transaction with one second to live.
func (r *raw) vote() *txn.Command {
	now, _ := r.Now()
	return r.voteUntil(now + time.Second)
}

func (r *raw) voteUntil(deadline time.Duration) *txn.Command {
	return &txn.Command{
		Op: txn.OpVote, Txn: txn.NewID(r.Group(), deadline), Nonce: 1, Store: 1, Wrote: true,
		Branches: []txn.Branch{{Participant: "raw", Nonce: 1, Process: txn.Process(r.ID())}},
	}
}

func (r *raw) applied(vote *txn.Command) {
	r.send(&txn.Command{Op: txn.OpApplied, Participant: "raw", Store: 1, Refs: []txn.Ref{{Txn: vote.Txn, Nonce: 1}}})
}

// heard returns what has come, after any answers that are on their way.
func (r *raw) heard() (all []*wire.Notice) {
	time.Sleep(3 * time.Second)
	for len(r.notices) > 0 {
		all = append(all, <-r.notices)
	}
	return all
}

// wantEverywhere asks all three members. It also fails on any other answer that
// has come since heard was last called.
func (r *raw) wantEverywhere(id txn.ID, want txn.Verdict) {
	r.w.t.Helper()
	r.Tell(wire.Append(nil, &wire.Query{Txns: [][]byte{id[:]}}))
	all := r.heard()
	if len(all) < 3 || slices.ContainsFunc(all, func(n *wire.Notice) bool { return n.Verdict != want }) {
		r.w.t.Fatalf("heard %v, want %v from every member", all, want)
	}
}

func (r *raw) owed() []*wire.BranchRef {
	r.heard()
	r.TellLeader(wire.Append(nil, &wire.Query{Participant: "raw", Store: 1}))
	return r.heard()[0].Standing.Owed
}

// forgottenCommit returns the vote of a transaction that committed long ago.
func (r *raw) forgottenCommit() *txn.Command {
	vote := r.vote()
	r.send(vote)
	r.applied(vote)
	r.wantEverywhere(vote.Txn, txn.Committed)
	time.Sleep(forgetting)
	r.wantEverywhere(vote.Txn, txn.Forgotten)
	return vote
}

func TestVotesReplayedAfterAnAbortWasDroppedCommitNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.raw()
		vote := r.vote()
		r.abort(participantlib.ID(vote.Txn))
		time.Sleep(500 * time.Millisecond)
		r.send(vote) // before the deadline, from the record
		r.wantEverywhere(vote.Txn, txn.Aborted)
		r.send(vote) // after it, with none
		r.wantEverywhere(vote.Txn, txn.Aborted)
		time.Sleep(forgetting)
		r.send(vote)
		r.wantEverywhere(vote.Txn, txn.Forgotten)
	})
}

func TestVotesReplayedAfterACommitWasForgottenAbortAndApplyNothing(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.raw()
		vote := r.forgottenCommit()
		r.send(vote)
		r.wantEverywhere(vote.Txn, txn.Forgotten)
		if owed := r.owed(); len(owed) != 0 {
			t.Errorf("the participant is asked to apply %v again", owed)
		}
		err := w.node("").Outcome(w.ctx, participantlib.ID(vote.Txn))
		wantIs(t, err, participantlib.ErrForgotten)
	})
}

func TestEntriesThatNameAForgottenTransactionAreHarmlessOnEveryMember(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.raw()
		old := r.forgottenCommit()
		r.abort(participantlib.ID(old.Txn))
		r.applied(old)
		r.send(&txn.Command{Op: txn.OpCommit, Txn: old.Txn, Branches: old.Branches})
		r.wantEverywhere(old.Txn, txn.Forgotten)
		borrower := r.vote()
		borrower.Refs = []txn.Ref{{Txn: old.Txn, Nonce: 1}}
		r.send(borrower)
		time.Sleep(500 * time.Millisecond) // between two idle ticks
		index, sum := w.Servers[0].Digest()
		for _, s := range w.Servers[1:] {
			if i, d := s.Digest(); i != index || d != sum {
				t.Errorf("one member has %s at %d, and another %s at %d", sum, index, d, i)
			}
		}
		r.wantEverywhere(borrower.Txn, txn.Aborted)
	})
}

func TestRaisingRetentionBringsNoForgottenCommitBackAsAborted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := w.raw()
		old := r.forgottenCommit()
		w.retention = time.Hour
		for i := range w.Servers {
			w.Restart(i)
		}
		w.WaitReady()
		time.Sleep(transport.RestInterval) // until the idle sender has noticed
		r.heard()
		r.wantEverywhere(old.Txn, txn.Forgotten)

		recent := r.vote()
		r.send(recent)
		r.applied(recent)
		time.Sleep(forgetting)
		r.wantEverywhere(recent.Txn, txn.Committed) // so the new setting is in force
	})
}

func TestDeadParticipantPinsOnlyItsOwnRecords(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Second
		r, a := w.raw(), w.node("a")
		unapplied := r.vote()
		r.send(unapplied)
		var others []participantlib.ID
		for range 20 {
			tx := a.write("x", a)
			w.must(tx.Commit(w.ctx))
			others = append(others, tx.ID())
		}
		time.Sleep(3 * forgetting)
		for _, id := range others {
			wantIs(t, a.Outcome(w.ctx, id), participantlib.ErrForgotten)
		}
		r.wantEverywhere(unapplied.Txn, txn.Committed)
		if owed := r.owed(); len(owed) != 1 || txn.ID(owed[0].Txn) != unapplied.Txn {
			t.Errorf("the dead participant owes %v", owed)
		}
		r.applied(unapplied)
		r.heard()
		r.wantEverywhere(unapplied.Txn, txn.Forgotten)
	})
}
