package commitserver_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
)

// forgetful is a store that keeps nothing, and vouches for commits only if told to.
type forgetful struct{ vouches atomic.Bool }

func (*forgetful) Label(_ context.Context, proposed string) (string, error)     { return proposed, nil }
func (*forgetful) Prepared(context.Context) ([]participantlib.Prepared, error)  { return nil, nil }
func (*forgetful) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }
func (*forgetful) Commit(context.Context) error                                 { return nil }
func (*forgetful) Rollback(context.Context) error                               { return nil }

func (s *forgetful) Begin(context.Context, *participantlib.Branch) (*forgetful, error) { return s, nil }

func (*forgetful) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{Wrote: true}, nil
}

func (s *forgetful) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	if !s.vouches.Load() {
		return nil, nil
	}
	return ids, nil
}

// writer registers a store, and returns a function that commits a write at it.
func writer(t *testing.T, c *participantlib.Client, name string, s *forgetful) func() (participantlib.ID, error) {
	p := must(participantlib.Register(t.Context(), c, name, s))
	return func() (participantlib.ID, error) {
		tx := must(c.Begin(t.Context()))
		_, _ = p.Join(t.Context(), tx) // Commit gives the same error
		return tx.ID(), tx.Commit(t.Context())
	}
}

func healthy() *forgetful {
	s := new(forgetful)
	s.vouches.Store(true)
	return s
}

func TestStoreThatOwesItsLimitIsRefusedByNameAndAlone(t *testing.T) {
	const limit = 50
	commitserver.LimitOwed(t, limit)
	synctest.Test(t, func(t *testing.T) {
		cluster := testcluster.Start(t, testcluster.Options{Net: testnet.New()})
		client, behind := cluster.Connect(), new(forgetful)
		write, writeOther := writer(t, client, "behind", behind), writer(t, client, "other", healthy())
		for range limit {
			must(write())
		}
		refused := func() error {
			_, err := write()
			abort, ok := errors.AsType[*participantlib.AbortError](err)
			if !ok || abort.Reason != participantlib.ReasonStoreBehind || abort.Retryable() {
				t.Fatalf("past the limit: %v", err)
			}
			return err
		}
		_ = refused() // by the leader
		time.Sleep(time.Second)
		if err := refused(); !strings.Contains(err.Error(), "participant behind") {
			t.Errorf("the store is not named: %v", err)
		}
		must(writeOther())
		time.Sleep(time.Second)
		if owed := cluster.Servers[cluster.Leader()].Stats().Owed; owed != limit {
			t.Errorf("%d are owed", owed)
		}

		behind.vouches.Store(true)
		time.Sleep(2 * time.Second)
		must(write())
	})
}

type logCounter struct {
	text string
	n    atomic.Int32
}

func (c *logCounter) Write(p []byte) (int, error) {
	if strings.Contains(string(p), c.text) {
		c.n.Add(1)
	}
	return len(p), nil
}

// This is the bound that Config.MaxRetained and docs/protocol.md state.
func TestCommitsAreKeptUntilTheirDeadlinesWhateverTheCapAndTheOperatorIsWarned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		warnings := &logCounter{text: "retention cap"}
		cluster := testcluster.Start(t, testcluster.Options{
			Members: 1, Net: testnet.New(),
			Configure: func(_ int, c *commitserver.Config) { c.MaxRetained, c.Logger = 20, zerolog.New(warnings) },
		})
		config := cluster.ClientConfig()
		config.Timeout = time.Minute
		patient, other := cluster.ConnectWith(config), cluster.Connect()
		write := writer(t, patient, "patient", healthy())
		first := must(write())
		for range 99 {
			must(write())
		}
		short := must(writer(t, other, "other", healthy())())

		time.Sleep(9 * time.Second)
		if err := other.Outcome(t.Context(), short); err != nil || cluster.Servers[0].Stats().Retained != 101 {
			t.Errorf("before the deadline: %v, with %d retained", err, cluster.Servers[0].Stats().Retained)
		}
		time.Sleep(4 * time.Second)
		if err := other.Outcome(t.Context(), short); !errors.Is(err, participantlib.ErrForgotten) {
			t.Errorf("after the deadline: %v", err)
		}
		time.Sleep(45 * time.Second)
		if err := other.Outcome(t.Context(), first); err != nil || warnings.n.Load() != 1 {
			t.Errorf("the long transaction: %v, with %d warnings", err, warnings.n.Load())
		}
		time.Sleep(5 * time.Second)
		if n := cluster.Servers[0].Stats().Retained; n > 20 {
			t.Errorf("%d are retained after their deadlines", n)
		}
	})
}
