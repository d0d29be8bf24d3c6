package compat

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

// version2 is the part of a manifest that version 1 could not store. The first of
// Revoked, Working and Closed is in the member's snapshot, and the second in its log.
type version2 struct {
	Revoked []admin.Revocation
	Working []working
	Closed  []participantlib.ID            // by a callee; each lacks a vote
	Saved   map[string][]participantlib.ID // the commits that each kv file has saved
	SQLite  map[string]storeEnd
}

// working is a transaction with one early vote, whose last call has yet to arrive.
type working struct {
	ID           participantlib.ID
	Voter, Token string
}

func (w *writer) leaveVersion2(name string) {
	ctx, cancel := context.WithTimeout(w.t.Context(), time.Minute)
	defer cancel()
	r := admin.Revocation{Key: fmt.Sprintf("%x", sha256.Sum256([]byte(name))), Holder: "the holder of " + name}
	must(w.t, operator(w.t, w.cluster).Revoke(ctx, r))
	w.Version2.Revoked = append(w.Version2.Revoked, r)
	w.leaveHints(name + "-hints")
	w.leaveSQLite(name + "-sqlite")
}

func operator(t *testing.T, cluster *testcluster.Cluster) *admin.Client {
	c, err := admin.NewClient(admin.Config{
		Members: cluster.Addrs(), Identity: cluster.Identity(certs.RoleAdmin, "ops"),
		PacketConn: cluster.ClientConfig().PacketConn,
	})
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// connect also returns a function that cuts the client off, without a word to the cluster.
func (w *writer) connect() (_ *participantlib.Client, cut func() error) {
	config := w.cluster.ClientConfig()
	config.Timeout = participantlib.MaxTimeout
	return w.cluster.ConnectWith(config), config.PacketConn.Close
}

func (w *writer) leaveHints(name string) {
	t, ctx, v := w.t, w.t.Context(), w.Version2
	client, cut := w.connect()
	s, err := kv.Open(ctx, client, name, filepath.Join(w.dir, name), kv.Options{})
	must(t, err)
	begin := func(outcomes *[]participantlib.ID) *participantlib.Tx {
		tx, err := client.Begin(ctx)
		must(t, err)
		*outcomes = append(*outcomes, tx.ID())
		return tx
	}
	voteEarly := func(tx *participantlib.Tx, key string) {
		must(t, extend(ctx, tx, s, key, "voted early"))
		b, err := s.Join(ctx, tx)
		must(t, err)
		b.Done()
		time.Sleep(20 * time.Millisecond)
	}

	// Finished, and saved by Close.
	for _, key := range []string{"first", "second"} {
		tx := begin(&w.Committed)
		voteEarly(tx, key)
		must(t, tx.Commit(ctx))
		v.Saved[name] = append(v.Saved[name], tx.ID())
	}

	// Working: it commits once somebody acts on the token.
	tx := begin(&w.Committed)
	voteEarly(tx, "working")
	token, err := tx.TokenWith(participantlib.Last)
	must(t, err)
	v.Working = append(v.Working, working{tx.ID(), name, token})

	// Closed by the last callee, after the first has lost its branch unheard.
	tx = begin(&w.Aborted)
	voteEarly(tx, "closed")
	for _, hint := range []participantlib.Hint{participantlib.NoHint, participantlib.Last} {
		callee, cut := w.connect()
		token, err := tx.TokenWith(hint)
		must(t, err)
		receipt, store := serve(t, callee, fmt.Sprint(name, "-callee-", hint), token)
		must(t, tx.AddReceipt(receipt))
		time.Sleep(20 * time.Millisecond)
		must(t, errors.Join(cut(), store.Close(), callee.Close()))
	}
	v.Closed = append(v.Closed, tx.ID())

	// Prepared early, and unknown to the cluster.
	time.Sleep(time.Second)
	w.mute.Store(true)
	voteEarly(begin(&w.Aborted), "unheard")
	must(t, errors.Join(cut(), s.Close(), client.Close()))
	w.mute.Store(false)
	w.Stores[name] = storeEnd{
		Prepared: 3, Data: map[string]string{"first": "voted early", "second": "voted early", "working": "voted early"},
	}
}

// serve answers a call, with a write to a new store that is no part of the fixture.
func serve(t *testing.T, c *participantlib.Client, name, token string) (receipt string, _ *kv.Store) {
	s, err := kv.Open(t.Context(), c, name, filepath.Join(t.TempDir(), "kv"), kv.Options{})
	must(t, err)
	guest, err := c.JoinWith(t.Context(), token, participantlib.JoinOptions{})
	must(t, err)
	must(t, extend(t.Context(), guest, s, "k", "served"))
	return guest.SuccessReceipt(), s
}

func (w *writer) leaveSQLite(name string) {
	t, ctx := w.t, w.t.Context()
	client, cut := w.connect()
	s, err := sqlite.Open(ctx, client, name, filepath.Join(w.dir, name), sqlite.Options{Mode: locks.Eager})
	must(t, err)
	db := s.DB(sqlite.DBOptions{})
	_, err = db.ExecContext(ctx, "CREATE TABLE t (k TEXT PRIMARY KEY, v TEXT)")
	must(t, errors.Join(err, db.Close()))
	var commits sync.WaitGroup
	commit := func(outcomes *[]participantlib.ID, statement string) {
		tx, err := client.Begin(ctx)
		must(t, err)
		b, err := s.Join(ctx, tx)
		must(t, err)
		_, err = b.ExecContext(ctx, statement)
		must(t, err)
		*outcomes = append(*outcomes, tx.ID())
		commits.Go(func() { _ = tx.Commit(ctx) }) // the outcome may never be heard
		time.Sleep(20 * time.Millisecond)
	}
	commit(&w.Committed, "INSERT INTO t VALUES ('k', 'applied'), ('kept', 'applied')")
	w.deaf.Store(true)
	commit(&w.Committed, "UPDATE t SET v = v || ' lender' WHERE k = 'k'")
	commit(&w.Committed, "UPDATE t SET v = v || ' borrower' WHERE k = 'k'")
	w.mute.Store(true)
	commit(&w.Aborted, "UPDATE t SET v = v || ' unheard'")
	commit(&w.Aborted, "REPLACE INTO t VALUES ('kept', 'unheard'), ('added', 'unheard')")
	must(t, errors.Join(cut(), s.Close(), client.Close()))
	commits.Wait()
	w.deaf.Store(false)
	w.mute.Store(false)
	w.Version2.SQLite[name] = storeEnd{4, map[string]string{"k": "applied lender borrower", "kept": "applied"}}
}

// wantStored looks into the files before anything has run on them.
func (v *version2) wantStored(t *testing.T, dir string) {
	if len(v.Revoked) != 2 || len(v.Working) != 2 || len(v.Closed) != 2 || len(v.Saved) != 2 || len(v.SQLite) != 2 {
		t.Fatalf("want two of each in %+v", v)
	}
	for name, want := range v.Saved {
		s, err := kvstore.Open(t.Context(), filepath.Join(dir, name), kvstore.Options{})
		must(t, err)
		got, err := s.LastCommits()
		must(t, errors.Join(err, s.Close()))
		missing := func(id participantlib.ID) bool {
			return !slices.ContainsFunc(got, func(b string) bool { return strings.HasPrefix(b, id.String()+".") })
		}
		if len(got) != len(want) || slices.ContainsFunc(want, missing) {
			t.Errorf("%s has saved the commits %q, want %v", name, got, want)
		}
	}

	paths, _ := filepath.Glob(filepath.Join(dir, "m1/snapshots/*/state.bin"))
	if len(paths) == 0 {
		t.Fatal("there is no snapshot")
	}
	raw, err := os.ReadFile(paths[len(paths)-1])
	must(t, err)
	const sumSize = 4 // of the metadata, which comes first
	in, head, state := bytes.NewReader(raw[sumSize:]), new(wire.SnapshotHead), new(wire.StatePart)
	must(t, errors.Join(wire.ReadFrame(in, head, len(raw)), wire.ReadFrame(in, state, len(raw))))
	var early, closed []string
	for _, o := range state.Open {
		if id := fmt.Sprintf("%x", o.Txn); o.Working && len(o.Early) == 1 {
			early = append(early, id)
		} else if o.Caller != 0 {
			closed = append(closed, id)
		}
	}
	if head.Version < 2 || state.Head.Version < 2 || len(head.Revoked) != 1 || len(head.History.GetReigns()) == 0 ||
		!slices.Equal(early, []string{v.Working[0].ID.String()}) ||
		!slices.Equal(closed, []string{v.Closed[0].String()}) {
		t.Errorf("the snapshot lacks a part of version 2: it has %v and %v", head, state)
	}
}

// finish must come before the kv files are opened, since those ask to abort what is undecided.
func (v *version2) finish(t *testing.T, cluster *testcluster.Cluster, client *participantlib.Client, dir string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	ops := operator(t, cluster)
	if got, err := ops.Revoked(ctx); err != nil || !slices.Equal(got, v.Revoked) {
		t.Errorf("the revoked keys are %v, %v; want %v", got, err, v.Revoked)
	}
	for _, id := range v.Closed {
		got, err := ops.Txn(ctx, id.String())
		must(t, err)
		var voted []bool
		for _, b := range got.Branches {
			voted = append(voted, b.Voted)
		}
		if !got.BranchesComplete || !slices.Equal(voted, []bool{true, false, true}) {
			t.Errorf("got %+v, want a closed list that lacks its second vote", got)
		}
	}
	for _, w := range v.Working {
		got, err := ops.Txn(ctx, w.ID.String())
		if must(t, err); len(got.Branches) != 1 || got.Branches[0].Participant != w.Voter || !got.HasEarlyVote() {
			t.Errorf("got %+v, want an early vote of %s", got, w.Voter)
		}
		_, s := serve(t, client, w.Voter+"-last", w.Token)
		t.Cleanup(func() { _ = s.Close() }) // it has yet to acknowledge the commit
		must(t, client.Outcome(ctx, w.ID))
	}
	for name, want := range v.SQLite {
		finishSQLite(t, client, name, filepath.Join(dir, name), want)
	}
}

func finishSQLite(t *testing.T, client *participantlib.Client, name, path string, want storeEnd) {
	engine, err := sqlitestore.Open(t.Context(), path, sqlitestore.Options{})
	must(t, err)
	if engine.Prepared() != want.Prepared {
		t.Errorf("%s has %d prepared branches, want %d", name, engine.Prepared(), want.Prepared)
	}
	must(t, engine.Close())

	s, err := sqlite.Open(t.Context(), client, name, path, sqlite.Options{})
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	got := map[string]string{}
	must(t, client.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
		b, err := s.Join(ctx, tx)
		if err != nil {
			return err
		}
		rows, err := b.QueryContext(ctx, "SELECT k, v FROM t")
		if err != nil {
			return err
		}
		defer rows.Close()
		for clear(got); err == nil && rows.Next(); {
			var key, value string
			err = rows.Scan(&key, &value)
			got[key] = value
		}
		return errors.Join(err, rows.Err())
	}))
	time.Sleep(time.Second)
	if !maps.Equal(got, want.Data) || s.Prepared() != 0 {
		t.Errorf("%s holds %q with %d prepared; want %q with none", name, got, s.Prepared(), want.Data)
	}
}
