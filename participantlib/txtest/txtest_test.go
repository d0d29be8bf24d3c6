package txtest_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/txtest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// service is a store in a process of its own.
type service struct {
	client *participantlib.Client
	*kv.Store
}

func newService(t *testing.T, client *participantlib.Client) service {
	store := must(kv.Open(t.Context(), client, "s", filepath.Join(t.TempDir(), "kv"), kv.Options{}))
	t.Cleanup(func() { _ = store.Close() })
	time.Sleep(2 * time.Second) // hints take effect once the cluster has switched to the newest version
	return service{client, store}
}

func (s service) put(ctx context.Context, tx *participantlib.Tx, key string, h participantlib.Hint) error {
	guest := must(s.client.JoinWith(ctx, must(tx.TokenWith(h)), participantlib.JoinOptions{}))
	branch, err := s.Join(ctx, guest)
	if err == nil {
		err = branch.Put(ctx, key, nil)
	}
	return errors.Join(err, tx.AddReceipt(guest.SuccessReceipt()))
}

func (s service) keys() (keys string) {
	time.Sleep(200 * time.Millisecond)
	must(0, s.Scan(context.Background(), func(key string, _ []byte) error {
		keys += key
		return nil
	}))
	return keys
}

func TestForcedFaults(t *testing.T) {
	cases := []struct {
		faults  []txtest.Fault
		result  error
		commits int // the attempt that does
	}{
		{nil, nil, 1},
		{[]txtest.Fault{txtest.Abort}, participantlib.ErrAborted, 0},
		{[]txtest.Fault{txtest.Retry, txtest.Retry}, nil, 3},
		{[]txtest.Fault{txtest.Retry, txtest.UnknownCommit}, participantlib.ErrUnknown, 2},
		{[]txtest.Fault{txtest.UnknownAbort}, participantlib.ErrUnknown, 0},
	}
	synctest.Test(t, func(t *testing.T) {
		cluster := txtest.Start(t, alone)
		s, want := newService(t, cluster.Connect()), ""
		// Last comes first, since a store stops heeding hints after conflicts.
		for h, hint := range []participantlib.Hint{participantlib.Last, participantlib.DoneHere, participantlib.NoHint} {
			for i, c := range cases {
				cluster.Force(c.faults...)
				var ids []participantlib.ID
				err := cluster.Client.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
					ids = append(ids, tx.ID())
					defer time.Sleep(100 * time.Millisecond) // in which a callee could commit
					return s.put(ctx, tx, fmt.Sprintln(h, i, len(ids)), hint)
				})
				if c.commits > 0 {
					want += fmt.Sprintln(h, i, c.commits)
				}
				both := errors.Is(err, participantlib.ErrAborted) && errors.Is(err, participantlib.ErrUnknown)
				if !errors.Is(err, c.result) || both || s.keys() != want {
					t.Fatalf("%q, hint %d: got %v and the keys %q", c.faults, hint, err, s.keys())
				}
				if err := cluster.Client.Outcome(t.Context(), ids[len(ids)-1]); (err == nil) != (c.commits > 0) {
					t.Errorf("%q, hint %d: the true outcome is %v", c.faults, hint, err)
				}
			}
		}
	})
}

// recorder keeps the errors of a test.
type recorder struct {
	testing.TB
	errors string
}

func (r *recorder) Errorf(format string, args ...any) { r.errors += fmt.Sprintf(format, args...) }

func TestFaultThatCannotHappenFailsTheTest(t *testing.T) {
	var r recorder
	synctest.Test(t, func(t *testing.T) {
		r.TB = t
		cluster := txtest.Start(&r, alone)
		cluster.KillLeader()
		cluster.Force("typo")
		cluster.Force(txtest.Abort)
		_ = cluster.Client.Run(t.Context(), func(context.Context, *participantlib.Tx) error { return errors.New("no") })
	})
	for _, want := range []string{"more than one member", `no fault "typo"`, `no commit took the faults ["abort"]`} {
		if !strings.Contains(r.errors, want) {
			t.Errorf("got %q, want %s", r.errors, want)
		}
	}
}

func TestDelayAndDeathsOfLeaders(t *testing.T) {
	for _, delay := range []time.Duration{0, 250 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			cluster := txtest.Start(t, txtest.Options{Delay: delay})
			s := newService(t, cluster.Connect())
			commit := func(key string, meanwhile func()) time.Duration {
				tx := must(cluster.Client.BeginWith(t.Context(), participantlib.TxOptions{Timeout: time.Minute}))
				must(0, s.put(t.Context(), tx, key, participantlib.NoHint))
				meanwhile()
				began := time.Now()
				must(0, tx.Commit(t.Context()))
				return time.Since(began)
			}
			if took := commit("a", func() {}); took < 2*delay || took > 2*delay+50*time.Millisecond {
				t.Errorf("with a delay of %v, a commit took %v", delay, took)
			}
			for _, key := range []string{"b", "c"} {
				if took := commit(key, cluster.KillLeader); took < 100*time.Millisecond+2*delay {
					t.Errorf("a commit took %v, so it waited for no election", took)
				}
			}
			if keys := s.keys(); keys != "abc" {
				t.Errorf("got the keys %q", keys)
			}
		})
	}
}

func TestClosingWaitsForPreparedBranches(t *testing.T) {
	for _, closeClient := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			cluster := txtest.Start(t, txtest.Options{Delay: 50 * time.Millisecond})
			path, client := filepath.Join(t.TempDir(), "kv"), cluster.Connect()
			s := service{client, must(kv.Open(t.Context(), client, "s", path, kv.Options{}))}
			time.Sleep(2 * time.Second)
			tx := must(cluster.Client.Begin(t.Context()))
			must(0, s.put(t.Context(), tx, "k", participantlib.Last))
			if synctest.Wait(); closeClient {
				must(0, client.Close())
			}
			must(0, s.Close())

			next := txtest.Start(t, alone)
			s = service{next.Client, must(kv.Open(t.Context(), next.Client, "s", path, kv.Options{}))}
			defer s.Close()
			if s.Prepared() != 0 || s.keys() != "k" {
				t.Errorf("the next test finds %d prepared branches, and the keys %q", s.Prepared(), s.keys())
			}
		})
	}
}

func TestTestsAndRealClustersShareNoStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		test := txtest.Start(t, alone).Client
		other := testcluster.Start(t, testcluster.Options{Members: 1, Net: testnet.New()}).Connect()
		for name, order := range map[string][2]*participantlib.Client{"a": {test, other}, "b": {other, test}} {
			path := filepath.Join(t.TempDir(), name)
			must(0, must(kv.Open(t.Context(), order[0], name, path, kv.Options{})).Close())
			_, err := kv.Open(t.Context(), order[1], name, path, kv.Options{})
			if !errors.Is(err, participantlib.ErrOtherCluster) || !strings.Contains(err.Error(), "txtest") {
				t.Errorf("%s: got %v", name, err)
			}
		}
	})
}

func TestConfigServesAnApplicationsOwnConnect(t *testing.T) {
	var log strings.Builder
	synctest.Test(t, func(t *testing.T) {
		cluster := txtest.Start(t, txtest.Options{})
		config := cluster.Config()
		config.Slog = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		client := must(participantlib.Connect(t.Context(), config))
		defer client.Close()
		cluster.Force(txtest.Abort)
		if err := must(client.Begin(t.Context())).Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("got %v", err)
		}
		cluster.KillLeader()
		must(0, must(client.Begin(t.Context())).Commit(t.Context()))
		time.Sleep(5 * time.Second)
	})
	if !strings.Contains(log.String(), "127.0.0.1:700") {
		t.Errorf("the log does not name the member that was lost: %q", &log)
	}
}
