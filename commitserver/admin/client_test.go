package admin_test

import (
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
)

func TestClientNamesBadInput(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1")
		_, err := admin.NewClient(admin.Config{Members: r.addresses("m1")})
		r.refused(err, "needs a certificate")
		_, err = admin.NewClient(admin.Config{Members: []string{"m1"}, Identity: r.identity(certs.RoleAdmin, "other")})
		r.refused(err, `"m1" is not host:port`)
		_, err = r.admin.Txn(r.ctx, "12")
		r.refused(err, "not a transaction ID")
		_, err = r.servers["m1"].Txn("12")
		r.refused(err, "not a transaction ID")
		r.refused(r.admin.RemoveMember(r.ctx, "m\xff"), "invalid UTF-8")
	})
}

func TestClientServesSeveralGoroutinesUntilItIsClosed(t *testing.T) {
	virtual(t, func(r *rig) {
		r.found("m1", "m2", "m3")
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				if _, err := r.admin.Txns(r.ctx, admin.Filter{}); err != nil || r.admin.Source().Member == "" {
					r.Errorf("got %v from %+v", err, r.admin.Source())
				}
			})
		}
		callers.Wait()

		r.kill("m1", "m2", "m3")
		began := time.Now()
		callers.Go(func() {
			time.Sleep(5 * time.Second)
			_ = r.admin.Close()
		})
		r.refused(r.admin.RemoveMember(r.ctx, "m1"), "closed")
		_, err := r.admin.Status(r.ctx)
		r.refused(err, "closed")
		if callers.Wait(); time.Since(began) > 6*time.Second {
			r.Errorf("the calls ended after %v", time.Since(began))
		}
	})
}
