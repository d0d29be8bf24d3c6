package participantlib_test

import (
	"context"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/participantlib"
)

var errDuplicate = errors.New("duplicate")

// failing is a store that lends nothing, and whose every statement fails.
type failing struct {
	slowStore
	branch *participantlib.Branch
}

func (failing) Begin(_ context.Context, b *participantlib.Branch) (failing, error) {
	return failing{branch: b}, nil
}

// failingStatement hides the store's error, as one that maps it to its own does.
func (n *node) failingStatement() handler {
	p, err := participantlib.Register[failing](n.w.ctx, n.Client, "failing-"+n.name, failing{})
	n.w.must(err)
	return func(tx *participantlib.Tx) error {
		work, err := p.Join(n.w.ctx, tx)
		if err == nil {
			_ = work.branch.Fail(errors.New("unique violation"))
		}
		return err
	}
}

func (n *node) runThen(work handler, result error) error {
	return n.Run(n.w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
		_ = work(tx)
		return result
	})
}

func TestRunPassesOnAnErrorThatNoLentReadCanHaveCaused(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		here, there := a.failingStatement(), b.calls(b.failingStatement())
		for name, work := range map[string]handler{
			"a statement failed":            here,
			"it failed in another process":  there,
			"after reads of committed data": inTurn(a.adds("x"), b.calls(b.adds("x")), here),
			"a store votes no": func(tx *participantlib.Tx) error {
				gate, err := testgate.Join(w.ctx, a.Client, tx)
				gate.Vote(errors.New("a deferred constraint"))
				return err
			},
		} {
			if err := a.runThen(
				work,
				errDuplicate,
			); !errors.Is(err, errDuplicate) ||
				!errors.Is(err, participantlib.ErrAborted) {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func TestRunWithholdsAnErrorAfterALentReadAndAFailedStatement(t *testing.T) {
	for name, read := range map[string]func(a, via *node) (*node, handler){
		"in this process":  func(a, _ *node) (*node, handler) { return a, a.adds("y") },
		"in a nested call": func(a, via *node) (*node, handler) { return via, via.calls(a.calls(a.adds("y"))) },
		"at a callee of the first version": func(a, via *node) (*node, handler) {
			return via, a.throughFirstVersion(a.adds("y"))
		},
		"in a call whose receipt is not added": func(a, via *node) (*node, handler) {
			return via, func(tx *participantlib.Tx) error {
				_, err := a.respond(a.w.token(tx), participantlib.JoinOptions{}, a.adds("y"))
				return err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inWorld(t, func(t *testing.T, w *world) {
				app, a, b := w.node(""), w.node("a"), w.node("b")
				initiator, work := read(a, app)
				fail := initiator.failingStatement()
				optCommitAlone(w, app, a, b, false)
				err := initiator.runThen(inTurn(work, fail), errDuplicate)
				if wantAbort(t, err, participantlib.ReasonRefused); errors.Is(err, errDuplicate) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

func TestRunWithholdsWhatItsFunctionMadeOfACallThatWasTurnedAway(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = 100 * time.Millisecond
		app, a := w.node(""), w.node("a")
		err := app.runThen(func(tx *participantlib.Tx) error {
			token := w.token(tx)
			time.Sleep(2 * w.timeout)
			guest, err := a.JoinWith(w.ctx, token, participantlib.JoinOptions{})
			w.must(err)
			return tx.AddReceipt(guest.Receipt())
		}, errDuplicate)
		if wantAbort(t, err, participantlib.ReasonDeadline); errors.Is(err, errDuplicate) {
			t.Errorf("got %v", err)
		}
	})
}

func TestDeclinedWriteIsNeverLent(t *testing.T) {
	inModes(t, lendingModes, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		first, second := app.write("x", a, a), app.begin()
		declined := make(chan error, 1)
		go func() { declined <- first.Decline(w.ctx) }()
		w.must(errors.Join(a.visit(second, a.adds("y")), second.Commit(w.ctx), <-declined))
		w.wantSettled("y", a)
	})
}

func TestEachTransactionCanHaveItsOwnTimeout(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Second
		app, a := w.node(""), w.node("a")
		slow := func(_ context.Context, tx *participantlib.Tx) error {
			time.Sleep(2 * time.Second)
			return a.visit(tx, a.adds("x"))
		}
		w.must(app.RunWith(w.ctx, participantlib.TxOptions{Timeout: 3 * time.Second}, slow))

		tx, err := app.BeginWith(w.ctx, participantlib.TxOptions{Timeout: 100 * time.Millisecond})
		w.must(err)
		time.Sleep(300 * time.Millisecond)
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonDeadline)

		for _, timeout := range []time.Duration{-1, time.Millisecond, participantlib.MaxTimeout + 1} {
			wantText(t, app.RunWith(w.ctx, participantlib.TxOptions{Timeout: timeout}, slow), "outside its limits")
		}
		w.wantSettled("x", a)
	})
}

// labelled is a store that has a label already.
type labelled struct {
	slowStore
	label string
}

func (l labelled) Label(context.Context, string) (string, error) { return l.label, nil }

func TestRefusalsOfAStoreHaveSentinels(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		wantIs(t, app.open("a", filepath.Join(t.TempDir(), "kv")), participantlib.ErrNameTaken)
		_, err := participantlib.Register[slowStore](w.ctx, a.Client, "a", labelled{label: "never read"})
		wantIs(t, err, participantlib.ErrNameTaken)
		_, err = participantlib.Register[slowStore](w.ctx, app.Client, "b",
			labelled{label: "optcommit/1 cluster=0000000000000001 store=0000000000000001 participant=b"})
		wantIs(t, err, participantlib.ErrOtherCluster)

		w.must(a.store.Close())
		config := w.ClientConfig()
		operator, err := sender.Connect(w.ctx, sender.Config{
			Members: config.Members, PacketConn: config.PacketConn, Identity: w.Identity(certs.RoleAdmin, "operator"),
		})
		w.must(err)
		defer operator.Close()
		seq, err := operator.Send(w.ctx, (&txn.Command{Op: txn.OpRetire, Participant: "a"}).Encode())
		w.must(errors.Join(err, operator.Wait(w.ctx, seq)))
		err = app.open("a", a.path)
		wantIs(t, err, participantlib.ErrRetired)
		wantIs(t, err, participantlib.ErrClosed)
	})
}
