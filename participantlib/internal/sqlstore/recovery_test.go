//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

// recoveryTime is long enough for recovery to do whatever it is going to.
const recoveryTime = 3 * time.Second

func xid(name string) string { return "'" + name[:64] + "', '" + name[64:] + "'" }

// A branch that vanished, as in a restore, is "not here" to every process.
func TestMissingBranchIsNotAcknowledged(t *testing.T) {
	onBoth(t, func(r *rig) {
		id := r.start().abandon()
		name := r.prepared(id)
		if r.admin.MySQL != nil {
			eventually(r, "the session is gone", func() bool {
				return r.number("SELECT IS_FREE_LOCK('optcommit:"+name[len(name)-16:]+"')") == 1
			})
			time.Sleep(time.Second) // InnoDB lets go of the branch a moment later.
		}
		r.exec(r.pick("ROLLBACK PREPARED '"+name+"'", "XA ROLLBACK "+xid(name)))

		sibling := r.start()
		ctx, cancel := context.WithTimeout(r.ctx, recoveryTime)
		defer cancel()
		if err := sibling.WaitApplied(ctx, id); err == nil {
			r.Fatal("a commit that the database lacks was acknowledged")
		}

		// This is the repair that docs/databases.md describes.
		r.exec("INSERT INTO optcommit_marks VALUES ('" + strings.TrimPrefix(name, "optcommit1:"+participant+":") + "')")
		must(r, sibling.WaitApplied(r.ctx, id))
	})
}

func TestScansDisturbNoLiveTransaction(t *testing.T) {
	onBoth(t, func(r *rig) {
		patient := sqlurl.Options{LockTimeout: time.Minute} // A busy machine is no disturbance.
		apps := []*app{r.connect().open(participant, 8, patient), r.connect().open(participant, 8, patient)}
		slow, _ := apps[0].begin()
		decide := apps[0].holdInDoubt(slow)

		var committed atomic.Int64
		var workers sync.WaitGroup
		end := time.Now().Add(recoveryTime)
		for w := range 3 {
			workers.Go(func() {
				for a := apps[w%2]; time.Now().Before(end); committed.Add(1) {
					tx, err := a.Begin(r.ctx)
					if err == nil {
						err = errors.Join(deposit(r.ctx, a.store, tx, strconv.Itoa(2+w)), tx.Commit(r.ctx))
					}
					if err != nil {
						r.Error(err)
						return
					}
				}
			})
		}
		workers.Wait()
		must(r, <-decide())
		r.expectTotal(int(committed.Load()) + 1)
	})
}

func TestWipedClusterResolvesNothing(t *testing.T) {
	onBoth(t, func(r *rig) {
		id := r.start().abandon()
		wiped := *r
		wiped.cluster = testcluster.Start(r, testcluster.Options{Members: 1})
		_, err := r.admin.Open(r.ctx, wiped.connect().Client, participant, sqlurl.Options{})
		if err == nil || !strings.Contains(err.Error(), participant) || !strings.Contains(err.Error(), "cluster") {
			r.Fatalf("got %v, want a refusal that names the participant and the cluster", err)
		}
		if r.prepared(id) == "" {
			r.Fatal("the branch was resolved")
		}
		must(r, r.start().WaitApplied(r.ctx, id))
		r.expectTotal(1)
	})
}

func TestWipedStoreCannotTakeAnOldName(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		r := newRig(t, dbtest.Database(t, kind))
		id := r.start().abandon()
		_, err := newPool(t, dbtest.Database(t, kind), 1).Open(r.ctx, r.connect().Client, participant, sqlurl.Options{})
		if err == nil || !strings.Contains(err.Error(), participant) {
			t.Fatalf("got %v, want a refusal that names the participant", err)
		}
		if r.prepared(id) == "" {
			t.Fatal("the branch was resolved")
		}
		must(t, r.start().WaitApplied(r.ctx, id))
		r.expectTotal(1)
	})
}

func TestOthersPreparedTransactionsAreLeftAlone(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.start()
		tx, _ := a.begin()
		tx.Rollback()
		aborted := tx.ID().String()
		names := []string{
			"other software " + aborted + ":0000000000000001",
			"optcommit1:bank2:" + aborted + ":0000000000000001",
			"optcommit2:bank:" + aborted + ":0000000000000001",
			"optcommit1:bank:" + strings.Repeat("0", 16) + aborted[16:] + ":0000000000000001",
			"optcommit1:bank:" + aborted + ":1",
			"optcommit1:bank:" + aborted + ":0000000000000002", // This one is ours.
		}
		for i, name := range names {
			db, insert := newPool(r, r.url, 1), "INSERT INTO accounts VALUES ("+strconv.Itoa(10+i)+", 1)"
			script := r.pick("BEGIN; "+insert+"; PREPARE TRANSACTION '"+name+"'",
				"XA START "+xid(name)+"\n"+insert+"\nXA END "+xid(name)+"\nXA PREPARE "+xid(name))
			for statement := range strings.Lines(script) {
				_, err := db.SQL.ExecContext(r.ctx, statement)
				must(r, err)
			}
			must(r, db.Close())
		}
		left := func() (n int) {
			all, err := r.admin.Prepared(r.ctx)
			must(r, err)
			return strings.Count(strings.Join(all, " "), aborted[16:])
		}
		eventually(r, "our branch is rolled back", func() bool { return left() < len(names) })
		time.Sleep(time.Second)
		if n := left(); n != len(names)-1 || r.number("SELECT count(*) FROM accounts") != 4 {
			r.Fatalf("%d of %d foreign transactions are left", n, len(names)-1)
		}
	})
}

func TestBadNameIsRefusedBeforeTheDatabaseIsLabelled(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect()
		for _, name := range []string{"", "o'clock", "bänk", strings.Repeat("x", participantlib.MaxNameLength+1)} {
			if _, err := r.admin.Open(r.ctx, a.Client, name, sqlurl.Options{}); err == nil {
				r.Fatalf("the name %q was accepted", name)
			}
		}
		tx, _ := a.open(strings.Repeat("x", participantlib.MaxNameLength), 1, sqlurl.Options{}).begin()
		must(r, tx.Commit(r.ctx))
	})
}
