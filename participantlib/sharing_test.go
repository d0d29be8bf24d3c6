package participantlib_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

type handler func(guest *participantlib.Tx) error

// respond runs a call through the safe form of joining.
func (n *node) respond(token string, o participantlib.JoinOptions, h handler) (receipt string, err error) {
	guest, err := n.JoinWith(n.w.ctx, token, o)
	if err != nil {
		return "", err
	}
	if err = h(guest); err != nil {
		guest.Rollback()
	}
	return guest.Receipt(), err
}

func (n *node) visitWith(tx *participantlib.Tx, o participantlib.JoinOptions, h handler) error {
	token, err := tx.Token()
	if err != nil {
		return err
	}
	receipt, err := n.respond(token, o, h)
	return errors.Join(tx.AddReceipt(receipt), err)
}

func (n *node) visit(tx *participantlib.Tx, h handler) error {
	return n.visitWith(tx, participantlib.JoinOptions{}, h)
}

// adds appends text to the one key of n's store.
func (n *node) adds(text string) handler {
	return n.addsAround(text, func(*participantlib.Tx) error { return nil })
}

// addsAround is adds, and runs between after the read and before the write.
func (n *node) addsAround(text string, between handler) handler {
	return func(tx *participantlib.Tx) error {
		b, err := n.store.Join(n.w.ctx, tx)
		if err != nil {
			return err
		}
		old, err := b.GetForUpdate(n.w.ctx, "k")
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
		if err := between(tx); err != nil {
			return err
		}
		return b.Put(n.w.ctx, "k", append(old, text...))
	}
}

func (n *node) calls(h handler) handler {
	return func(tx *participantlib.Tx) error { return n.visit(tx, h) }
}

func inTurn(steps ...handler) handler {
	return func(tx *participantlib.Tx) error {
		for _, step := range steps {
			if err := step(tx); err != nil {
				return err
			}
		}
		return nil
	}
}

func atOnce(steps ...handler) handler {
	return func(tx *participantlib.Tx) error {
		var wg sync.WaitGroup
		errs := make([]error, len(steps))
		for i, step := range steps {
			wg.Go(func() { errs[i] = step(tx) })
		}
		wg.Wait()
		return errors.Join(errs...)
	}
}

func pause(*participantlib.Tx) error {
	time.Sleep(hop)
	return nil
}

func (w *world) token(tx *participantlib.Tx) string {
	w.t.Helper()
	token, err := tx.Token()
	w.must(err)
	return token
}

func TestLaterCallsSeeWhatEarlierOnesWrote(t *testing.T) {
	inModes(t, []locks.Mode{locks.Off, locks.Chain}, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("1", a, a, b) // through the released form
		for range 3 * participantlib.MaxBranches {
			w.must(b.visit(tx, inTurn(a.calls(a.adds("2")), b.adds("3"))))
		}
		w.must(tx.Commit(w.ctx))
		w.wantSettled("11"+strings.Repeat("2", 3*participantlib.MaxBranches), a)
		w.wantSettled("1"+strings.Repeat("3", 3*participantlib.MaxBranches), b)
	})
}

func TestCallThatComesBackSharesTheBranchOfItsCaller(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		back := b.calls(a.calls(a.adds("i")))
		for _, c := range []struct {
			initiator *node
			work      handler
		}{
			{a, inTurn(a.adds("("), back, a.adds(")"))},
			{a, inTurn(back, a.adds("."))},
			{a, a.calls(a.adds("s"))},
			{app, a.calls(inTurn(a.adds("["), back, back, a.adds("]")))},
		} {
			tx, began := c.initiator.begin(), time.Now()
			w.must(errors.Join(c.work(tx), tx.Commit(w.ctx)))
			if took := time.Since(began); took > 10*hop {
				t.Errorf("it took %v", took)
			}
		}
		w.wantSettled("(i)i.s[ii]", a)
	})
}

func TestConcurrentCallsTakeTurns(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		// A call keeps its turn also while it waits for a call of its own.
		one := a.calls(a.addsAround("x", b.calls(b.addsAround("y", pause))))
		for _, initiator := range []*node{app, a} {
			tx := initiator.begin()
			w.must(errors.Join(atOnce(one, one, one, one)(tx), tx.Commit(w.ctx)))
		}
		w.wantSettled("xxxxxxxx", a)
		w.wantSettled("yyyyyyyy", b)
	})
}

func TestConcurrentCallsThatWaitForEachOtherAbortAndSayWhy(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Second
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.begin()
		err := atOnce(
			a.calls(inTurn(a.adds("x"), pause, b.calls(b.adds("x")))),
			b.calls(inTurn(b.adds("y"), pause, a.calls(a.adds("y")))),
		)(tx)
		wantText(t, err, "kept its turn")
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonDeadline)
		w.wantSettled("", a, b)
	})
}

func TestCallThatWaitsForItsTurnEndsWithItsContext(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		ctx, cancel := context.WithTimeout(w.ctx, 2*hop)
		defer cancel()
		tx := app.begin()
		wantIs(t, atOnce(
			a.calls(inTurn(a.adds("x"), pause, pause, pause)),
			inTurn(pause, a.calls(func(guest *participantlib.Tx) error {
				_, err := a.store.Join(ctx, guest)
				return err
			})),
		)(tx), context.DeadlineExceeded)
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrAborted)
		w.wantSettled("", a)
	})
}

func TestFailedCallLeavesNothingOfASharedBranch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		for _, initiator := range []*node{w.node(""), a} {
			tx := initiator.write("1", a)
			_ = a.visit(tx, inTurn(a.adds("2"), func(*participantlib.Tx) error { return errors.New("failed") }))
			wantIs(t, tx.Commit(w.ctx), participantlib.ErrAborted)
			w.wantSettled("", a)
		}
	})
}

// A transport repeats a request by itself, and the caller adds the receipt of one try.
func TestTryWhoseReceiptIsNotAddedIsInNoCommit(t *testing.T) {
	nothing := inTurn()
	for name, c := range map[string]func(a *node) (before, lost, added, after handler, want string){
		"it shared a branch": func(a *node) (_, _, _, _ handler, _ string) {
			return a.calls(a.adds("1")), a.calls(a.adds("lost")), nothing, nothing, ""
		},
		"both tries used a shared branch": func(a *node) (_, _, _, _ handler, _ string) {
			return a.calls(a.adds("1")), a.calls(a.adds("lost")), a.calls(a.adds("2")), nothing, ""
		},
		"a later call shared its branch": func(a *node) (_, _, _, _ handler, _ string) {
			return nothing, a.calls(a.adds("lost")), nothing, a.calls(a.adds("2")), ""
		},
		"it had a branch to itself": func(a *node) (_, _, _, _ handler, _ string) {
			other := func(tx *participantlib.Tx) error {
				b, err := a.store.Join(a.w.ctx, tx)
				if err != nil {
					return err
				}
				return b.Put(a.w.ctx, "z", []byte("lost"))
			}
			return nothing, a.calls(other), a.calls(a.adds("1")), a.calls(a.adds("2")), "12"
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inWorld(t, func(t *testing.T, w *world) {
				app, a, b := w.node(""), w.node("a"), w.node("")
				before, lost, added, after, want := c(a)
				tx := app.begin()
				w.must(before(tx))
				token := w.token(tx)
				_, err := b.respond(token, participantlib.JoinOptions{}, lost)
				w.must(err)
				receipt, _ := b.respond(token, participantlib.JoinOptions{}, added)
				_, _ = tx.AddReceipt(receipt), after(tx)
				if err := tx.Commit(w.ctx); want == "" {
					wantAbort(t, err, participantlib.ReasonReceiptMissing)
				} else {
					w.must(err)
				}
				w.wantSettled(want, a)
			})
		})
	}
}

func TestReceiptThatIsAddedTwiceCountsOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.write("1", a, a)
		receipt, err := a.respond(w.token(tx), participantlib.JoinOptions{}, a.adds("2"))
		w.must(errors.Join(err, tx.AddReceipt(receipt), tx.AddReceipt(receipt), tx.Commit(w.ctx)))
		w.wantSettled("112", a)
	})
}

func TestSharedBranchCommitsAfterItsProcessDiesPrepared(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.write("x", a, a)
		result := w.commitAsync(tx)
		time.Sleep(3*hop + time.Millisecond) // its votes have arrived, and no outcome has
		a.kill()
		w.must(<-result)
		a.start()
		w.must(app.WaitApplied(w.ctx, tx.ID()))
		w.wantSettled("xx", a)
	})
}

func TestTokenFitsItsLimitAtTheDeepestCallWithAFullList(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		n := w.node("")
		self := participantlib.JoinOptions{Self: "self"}
		tx := n.begin()
		for i := range participantlib.MaxBranches {
			name := strings.Repeat("n", participantlib.MaxNameLength-2) + string(rune('a'+i/8)) + string(rune('a'+i%8))
			w.must(n.visitWith(tx, self, n.replica(name).joins))
		}
		for depth := 0; ; depth++ {
			token, err := tx.Token()
			if depth == 64 {
				wantText(t, err, "64 calls")
				return
			}
			w.must(err)
			tx, err = n.JoinWith(w.ctx, token, self)
			w.must(err)
		}
	})
}
