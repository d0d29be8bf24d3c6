package participantlib_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/participantlib"
)

// database keeps nothing, and any number of processes can serve it.
type database struct {
	slowStore
	name  string
	begun *atomic.Int32
}

func (d database) Label(_ context.Context, proposed string) (string, error) {
	cluster, _, _ := strings.Cut(proposed, " store=")
	return fmt.Sprintf("%s store=%016x participant=%s", cluster, 1, d.name), nil
}

func (d database) Begin(context.Context, *participantlib.Branch) (slowStore, error) {
	d.begun.Add(1)
	return slowStore{}, nil
}

// replica is one process of a participant.
type replica struct {
	*node
	database
	participant *participantlib.Participant[slowStore]
}

func (n *node) replica(name string) replica {
	d := database{name: name, begun: new(atomic.Int32)}
	p, err := participantlib.Register[slowStore](n.w.ctx, n.Client, name, d)
	n.w.must(err)
	return replica{n, d, p}
}

func (r replica) joins(tx *participantlib.Tx) error {
	_, err := r.participant.Join(r.w.ctx, tx)
	return err
}

// form is one way of making a call to a replica.
type form func(r replica, tx *participantlib.Tx) error

func safely(r replica, tx *participantlib.Tx) error { return r.visit(tx, r.joins) }

func independently(r replica, tx *participantlib.Tx) error {
	return r.visitWith(tx, participantlib.JoinOptions{Independent: true}, r.joins)
}

func unchecked(r replica, tx *participantlib.Tx) error {
	guest, err := r.Join(r.w.ctx, r.w.token(tx))
	r.w.must(err)
	return errors.Join(r.joins(guest), tx.AddReceipt(guest.Receipt()))
}

func TestSecondBranchInAnotherProcess(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, one, two := w.node(""), w.node("").replica("db"), w.node("").replica("db")
		for name, c := range map[string]struct {
			first, second form
			refused       bool
		}{
			"both safe":              {safely, safely, true},
			"the second is safe":     {unchecked, safely, true},
			"the first is safe":      {safely, unchecked, true},
			"the second opts out":    {safely, independently, false},
			"the first opts out":     {independently, safely, false},
			"both the released form": {unchecked, unchecked, false},
		} {
			tx, begun := app.begin(), two.begun.Load()
			w.must(c.first(one, tx))
			_ = c.second(two, tx)
			err := tx.Commit(w.ctx)
			if c.refused && (!errors.Is(err, participantlib.ErrBranchElsewhere) || two.begun.Load() != begun) ||
				!c.refused && err != nil {
				t.Errorf("%s: %v, after %d more branches", name, err, two.begun.Load()-begun)
			}
		}

		// The second call comes by way of another service.
		tx := app.begin()
		w.must(safely(one, tx))
		_ = w.node("").visit(tx, two.calls(two.joins))
		wantText(t, tx.Commit(w.ctx), "participant db: the transaction has a branch in another process")
	})
}

func TestConcurrentFirstCallsThatReachTwoProcessesAbort(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, via, one, two := w.node(""), w.node(""), w.node("").replica("db"), w.node("").replica("db")
		slowly := func(r replica) handler { return r.calls(inTurn(r.joins, pause)) }
		for _, work := range []handler{
			atOnce(slowly(one), slowly(two)),
			via.calls(atOnce(slowly(one), slowly(two))),
			atOnce(slowly(one), via.calls(slowly(two))),
		} {
			tx := app.begin()
			wantIs(t, work(tx), participantlib.ErrBranchElsewhere)
			wantIs(t, tx.Commit(w.ctx), participantlib.ErrBranchElsewhere)
		}
	})
}

func TestHolderIsOneOfThePeersThatItWasGiven(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, one, two := w.node(""), w.node("").replica("db"), w.node("").replica("db")
		stranger := w.node("").replica("other")
		tx := app.begin()
		w.must(one.visitWith(tx, participantlib.JoinOptions{Self: "one"}, one.joins))
		for _, c := range []struct {
			at    replica
			peers []string
			want  string
		}{
			{two, []string{"two", "one"}, "one"},
			{two, []string{"two", "three", ""}, ""},
			{one, []string{"two", "one"}, ""},
			{stranger, []string{"one"}, ""},
		} {
			got, found := c.at.Holder(w.token(tx), func() []string { return c.peers })
			if got != c.want || found != (c.want != "") {
				t.Errorf("among %q: got %q, want %q", c.peers, got, c.want)
			}
		}
		// Under the holder's name, it has restarted. That is worth a retry.
		wantAbort(t, two.visitWith(tx, participantlib.JoinOptions{Self: "one"}, two.joins), participantlib.ReasonProcessGone)
	})
}

type counter struct{ atomic.Int32 }

func (c *counter) Write(p []byte) (int, error) {
	if strings.Contains(string(p), "second branch") {
		c.Add(1)
	}
	return len(p), nil
}

func TestReleasedFormWarnsOfASecondBranch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var warnings counter
		config := w.ClientConfig()
		config.Logger = zerolog.New(&warnings)
		one, two := w.node("").replica("db"), (&node{Client: w.ConnectWith(config), w: w}).replica("db")
		app := w.node("")
		for want, first := range []replica{two, one} {
			tx := app.begin()
			w.must(errors.Join(unchecked(first, tx), unchecked(two, tx), tx.Commit(w.ctx)))
			if got := int(warnings.Load()); got != want {
				t.Errorf("%d warnings, want %d", got, want)
			}
		}
	})
}

// recode changes a token or a receipt.
func recode[M wire.Message](w *world, text string, m M, change func(M)) string {
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, "oc1."))
	w.must(errors.Join(err, m.UnmarshalVTUnsafe(raw)))
	change(m)
	return "oc1." + base64.RawURLEncoding.EncodeToString(wire.Append(nil, m))
}

// throughFirstVersion makes a call with only the fields that the first version passes on.
func (n *node) throughFirstVersion(h handler) handler {
	return func(tx *participantlib.Tx) error {
		token := recode(n.w, n.w.token(tx), new(wire.Token), func(t *wire.Token) {
			t.Initiator, t.Branches, t.Notes, t.Path = 0, nil, nil, nil
		})
		receipt, err := n.respond(token, participantlib.JoinOptions{}, h)
		return errors.Join(err, tx.AddReceipt(recode(n.w, receipt, new(wire.Receipt), func(r *wire.Receipt) {
			r.Notes, r.BorrowedNothing, r.Split = nil, false, ""
		})))
	}
}

func TestCallersOfTheFirstVersionShareBranchesAndStaySafe(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		old := a.throughFirstVersion(a.addsAround("x", pause))
		for initiator, work := range map[*node]handler{
			app: inTurn(old, a.calls(a.adds("x")), atOnce(old, old), a.calls(a.adds("x"))),
			a:   inTurn(a.adds("x"), old),
		} {
			tx := initiator.begin()
			w.must(errors.Join(work(tx), tx.Commit(w.ctx)))
		}
		w.wantSettled("xxxxxxx", a)

		// No caller can see that these two exclude each other, so they refuse to prepare.
		one, two := w.node("").replica("db"), w.node("").replica("db")
		tx := app.begin()
		w.must(inTurn(one.throughFirstVersion(one.joins), two.throughFirstVersion(two.joins))(tx))
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
	})
}

func TestIndependentCallThatComesBackThroughTheFirstVersionDoesNotWait(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, one := w.node(""), w.node("").replica("db")
		tx := app.begin()
		outer, err := one.Join(w.ctx, w.token(tx))
		w.must(errors.Join(err, one.joins(outer)))
		inner, err := one.Join(w.ctx, recode(w, w.token(outer), new(wire.Token), func(t *wire.Token) {
			t.Initiator, t.Branches, t.Notes, t.Path = 0, nil, nil, nil
		}))
		w.must(errors.Join(err, one.joins(inner), outer.AddReceipt(inner.Receipt())))
		w.must(errors.Join(tx.AddReceipt(outer.Receipt()), tx.Commit(w.ctx)))
	})
}

func TestDamagedTokenOrReceiptIsRefused(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		tx := a.write("x", a)
		for _, damage := range []func(*wire.Token){
			func(t *wire.Token) { t.Path = []uint64{1} },
			func(t *wire.Token) { t.Notes = append(t.Notes, t.Notes...) },
			func(t *wire.Token) { t.Branches[0].Participant = "a b" },
		} {
			_, err := a.JoinWith(w.ctx, recode(w, w.token(tx), new(wire.Token), damage), participantlib.JoinOptions{})
			wantText(t, err, "malformed")
		}
		receipt, err := a.respond(w.token(tx), participantlib.JoinOptions{}, a.adds("y"))
		w.must(err)
		for _, damage := range []func(*wire.Receipt){
			func(r *wire.Receipt) { r.Branches = nil },
			func(r *wire.Receipt) { r.Split = "a\nb" },
		} {
			wantText(t, tx.AddReceipt(recode(w, receipt, new(wire.Receipt), damage)), "malformed")
		}
	})
}

func TestBothTriesOfOneCallCannotCommitInTwoBranches(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, one := w.node(""), w.node("").replica("db")
		tx := app.begin()
		token := w.token(tx)
		for range 2 {
			receipt, err := one.respond(token, participantlib.JoinOptions{}, one.joins)
			w.must(errors.Join(err, tx.AddReceipt(receipt)))
		}
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
	})
}
