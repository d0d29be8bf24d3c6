package admin_test

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/sender"
)

// voter sends the commands that participants would, with no stores behind them.
type voter struct {
	*rig
	*sender.Sender
	last uint64
}

func (r *rig) voter() *voter {
	s, err := sender.Connect(r.ctx, sender.Config{
		Members: r.addresses("m1"), Identity: r.identity(certs.RoleParticipant, "*"), PacketConn: r.listen("voter"),
	})
	r.must(err)
	r.Cleanup(func() { _ = s.Close() })
	return &voter{rig: r, Sender: s}
}

func (v *voter) send(c *txn.Command) {
	var err error
	v.last, err = v.Send(v.ctx, c.Encode())
	v.must(err)
}

func (v *voter) flush() { v.must(v.Wait(v.ctx, v.last)) }

// commit decides and acknowledges n transactions of two branches that wrote.
func (v *voter) commit(n int) {
	list := []txn.Branch{{Participant: "a", Nonce: 1}, {Participant: "b", Nonce: 2}}
	for ; n > 0; n -= txn.MaxRefs {
		now, _ := v.Now()
		var refs [2][]txn.Ref
		for range min(n, txn.MaxRefs) {
			id := txn.NewID(v.Group(), now+10*time.Second)
			for i, b := range list {
				v.send(&txn.Command{Op: txn.OpVote, Txn: id, Branches: list, Nonce: b.Nonce, Store: b.Nonce, Wrote: true})
				refs[i] = append(refs[i], txn.Ref{Txn: id, Nonce: b.Nonce})
			}
		}
		for i, b := range list {
			v.send(&txn.Command{Op: txn.OpApplied, Participant: b.Participant, Store: b.Nonce, Refs: refs[i]})
		}
		v.flush()
	}
}

func TestLongListsAreCutOrPaged(t *testing.T) {
	virtual(t, func(r *rig) {
		r.configure = func(c *commitserver.Config) { c.VoteTimeout = time.Minute }
		r.found("m1")
		v := r.voter()
		const stores, txns = 6000, 100
		var list []txn.Branch
		for i := range uint64(stores) {
			name := fmt.Sprintf("%032d", i)
			v.send(&txn.Command{Op: txn.OpBind, Participant: name, Store: i + 1})
			list = append(list, txn.Branch{Participant: name, Nonce: i})
		}
		for range txns {
			v.send(&txn.Command{Op: txn.OpCommit, Txn: txn.NewID(v.Group(), time.Minute), Branches: list[:txn.MaxBranches]})
		}
		v.flush()
		all, err := r.admin.Participants(r.ctx)
		if r.must(err); len(all) != stores || all[stores-1].Name != list[stores-1].Participant || all[0].VotesOwed != txns {
			r.Fatalf("%d participants, from %+v to %+v", len(all), all[0], all[len(all)-1])
		}
		open, err := r.admin.Txns(r.ctx, admin.Filter{})
		if r.must(err); open.Total != txns || len(open.Txns) == 0 || len(open.Txns) == txns {
			r.Fatalf("%d of %d transactions are listed", len(open.Txns), open.Total)
		}
	})
}

func (r *rig) diskUse(name string) (mib int64) {
	_ = filepath.WalkDir(r.dataDir(name), func(_ string, d fs.DirEntry, err error) error {
		if err == nil {
			if info, err := d.Info(); err == nil { // a snapshot may have just gone
				mib += info.Size()
			}
		}
		return nil
	})
	return mib >> 20
}

func TestMeasureAMillionOutcomes(t *testing.T) {
	if !*soak {
		t.Skip("needs -soak")
	}
	r := newRig(t)
	r.configure = func(c *commitserver.Config) { c.Retention, c.MaxRetained = time.Hour, 1_100_000 }
	r.found("m1")
	v := r.voter()
	var used []int64
	for round := range 16 {
		v.commit(250_000)
		used = append(used, r.diskUse("m1"))
		t.Logf("%d commits: %d retained, %d MiB on disk", (round+1)*250_000, r.servers["m1"].Report().Retained, used[round])
	}
	// BoltDB extends its file in steps of this many MiB, and may take the last one late.
	const step = 16
	if before, after := slices.Max(used[:10]), slices.Max(used[10:]); after > before*5/4+step {
		t.Errorf("disk use grew from %d to %d MiB", before, after)
	}
	v.Close()
	r.kill("m1")
	began := time.Now()
	r.start("m1")
	r.ready("m1")
	took, retained := time.Since(began), r.servers["m1"].Report().Retained
	t.Logf("ready %v after a restart, with %d outcomes", took, retained)
	if retained < 1_000_000 || took > 5*time.Second {
		t.Error("want a million outcomes within 5 s")
	}
}
