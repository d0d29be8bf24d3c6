//go:build unix

package sqlstore_test

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

func TestOpenInTheWrongPlaceLeavesNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		r := newRig(t, dbtest.Database(t, kind))
		wrong := rigOn(t, dbtest.Database(t, kind), r.cluster)
		if kind == dbserver.Postgres {
			r.exec("CREATE SCHEMA bank")
			wrong.url, wrong.admin, r.url = r.url, r.admin, r.url+"&search_path=bank,public"
		}
		a := r.start()
		open := func(c *participantlib.Client) error {
			_, err := wrong.admin.Open(r.ctx, c, participant, sqlurl.Options{})
			if !errors.Is(err, participantlib.ErrNameTaken) {
				t.Fatalf("got %v, want ErrNameTaken", err)
			}
			return err
		}
		tables := "SELECT count(*) FROM information_schema.tables WHERE table_name LIKE 'optcommit%' AND table_schema = " +
			r.pick("'public'", "DATABASE()")

		before, _, _ := strings.Cut(open(r.connect().Client).Error(), "retire")
		if cause := r.pick("search_path", "data source name"); !strings.Contains(before, cause) {
			t.Errorf("%q does not name %s", before, cause)
		}
		_ = open(a.Client)
		if n := wrong.number(tables); n != 0 {
			t.Errorf("%d tables are left", n)
		}

		wrong.script(r.pick(postgresTables1, mariaDBTables1)) // as an administrator would
		_ = open(r.connect().Client)
		if wrong.number(tables) != 2 || wrong.number("SELECT count(*) FROM optcommit_label") != 0 {
			t.Error("the administrator's tables are gone, or labelled")
		}
		must(t, a.transact(payOne))
	})
}

func TestSecondOpenByOneClientLeavesTheFirstItsTables(t *testing.T) {
	onBoth(t, func(r *rig) {
		a, pool := r.connect(), newPool(r, r.url, 2)
		stores := make(chan sqlurl.Store, 4)
		var opens sync.WaitGroup
		for range cap(stores) {
			opens.Go(func() {
				if store, err := pool.Open(r.ctx, a.Client, participant, sqlurl.Options{}); err == nil {
					r.Cleanup(func() { store.Close() })
					stores <- store
				} else if !errors.Is(err, participantlib.ErrNameTaken) {
					r.Error(err)
				}
			})
		}
		if opens.Wait(); len(stores) != 1 {
			r.Fatalf("%d calls succeeded", len(stores))
		}
		a.store = <-stores
		must(r, a.transact(payOne))
	})
}

func TestRefusalsOfOpenWrapTheSentinels(t *testing.T) {
	onBoth(t, func(r *rig) {
		must(r, r.start().store.Close())
		elsewhere := *r
		elsewhere.cluster = testcluster.Start(r, testcluster.Options{Members: 1})
		_, err := r.admin.Open(r.ctx, elsewhere.connect().Client, participant, sqlurl.Options{})
		if !errors.Is(err, participantlib.ErrOtherCluster) {
			r.Errorf("got %v, want ErrOtherCluster", err)
		}

		operator, err := admin.NewClient(admin.Config{
			Members: r.cluster.Addrs(), Identity: r.cluster.Identity(certs.RoleAdmin, "op"),
		})
		must(r, err)
		defer operator.Close()
		stores, err := operator.Participants(r.ctx)
		must(r, err)
		time.Sleep(admin.RetireAfter)
		eventually(r, "the store is retired", func() bool { return operator.Retire(r.ctx, stores[0]) == nil })
		_, err = r.admin.Open(r.ctx, r.connect().Client, participant, sqlurl.Options{})
		if !errors.Is(err, participantlib.ErrRetired) || r.number("SELECT count(*) FROM optcommit_label") != 1 {
			r.Errorf("got %v, want ErrRetired and the label as it was", err)
		}
	})
}
