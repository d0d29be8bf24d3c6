package storetest

import (
	"context"
	"errors"
	"strconv"
	"sync"

	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/participantlib"
)

// chain is a lender that is opt-committed and undecided, and those who have borrowed from it.
// Link i reads k0, and sets k0 to ki to the value i. So whichever link a store undoes too
// early, some key keeps a wrong value. A store that does not lend makes a chain of one.
type chain struct {
	r       *rig
	store   *process
	gate    *process // it has the vote that the member can lose
	links   []*link  // oldest first
	commits sync.WaitGroup
}

// link is a transaction that the observer begins, with a call to the store's process.
type link struct {
	tx, guest *participantlib.Tx
	abort     context.CancelFunc // nil if it is still working
}

const chainKeys = 5

func chainKey(i int) string { return "k" + strconv.Itoa(i) }

// lend makes a chain. Its borrowers ask to commit, and write or only read, as told. One more
// writes and stays working, which shows that the one before it has lent.
func (r *rig) lend(borrowersWrite ...bool) *chain {
	r.Helper()
	c := &chain{r: r, store: r.start(), gate: r.connect(r.cluster)}
	var pairs []string
	for i := range chainKeys {
		pairs = append(pairs, chainKey(i), "old")
	}
	r.must(c.store.WaitApplied(r.ctx, c.store.commit(pairs...)), "wait until applied")
	r.Cleanup(func() {
		r.disk.resume(nil)
		c.abortAll()
		c.commits.Wait()
	})

	lender := c.begin()
	r.must(c.work(lender, true), "write")
	guest := c.gate.join(lender.tx)
	gate, err := testgate.Join(r.ctx, c.gate.Client, guest)
	r.must(err, "join a second participant")
	r.must(lender.tx.AddReceipt(guest.Receipt()), "add the receipt")
	r.awaitVote(lender.tx, c.commit(lender))
	r.disk.stall()
	gate.Vote(nil)

	for i := 0; i <= len(borrowersWrite); i++ {
		l, working := c.begin(), i == len(borrowersWrite)
		if err := c.work(l, working || borrowersWrite[i]); err != nil {
			r.Logf("the store lends to %d of %d borrowers: %v", i, len(borrowersWrite)+1, err)
			break
		}
		if !working {
			c.commit(l)
		}
	}
	return c
}

func (p *process) join(tx *participantlib.Tx) *participantlib.Tx {
	p.r.Helper()
	token, err := tx.Token()
	p.r.must(err, "make a token")
	guest, err := p.JoinWith(p.r.ctx, token, participantlib.JoinOptions{})
	p.r.must(err, "join")
	return guest
}

func (c *chain) begin() *link {
	c.r.Helper()
	tx, err := c.r.observer.Begin(c.r.ctx)
	c.r.must(err, "begin")
	return &link{tx: tx, guest: c.store.join(tx)}
}

// work does the next link's work and adds it to the chain, unless the store makes it wait.
func (c *chain) work(l *link, writes bool) error {
	n, limit := len(c.links), c.r.lendLimit
	if n == 0 {
		limit = patience
	}
	ctx, cancel := context.WithTimeout(c.r.ctx, limit)
	defer cancel()
	saw, err := c.store.store.Get(ctx, l.guest, chainKey(0))
	if err == nil && n > 0 && saw == "old" {
		c.r.Fatal("a branch read the old value of a key that a prepared branch had written")
	}
	for i := 0; i <= n && writes && err == nil; i++ {
		err = c.store.store.Put(ctx, l.guest, chainKey(i), strconv.Itoa(n))
	}
	if err != nil {
		l.guest.Rollback()
		l.tx.Rollback()
		return err
	}
	c.links = append(c.links, l)
	return nil
}

func (c *chain) commit(l *link) <-chan error {
	c.r.Helper()
	c.r.must(l.tx.AddReceipt(l.guest.Receipt()), "add the receipt")
	ctx, cancel := context.WithCancel(c.r.ctx)
	l.abort = cancel
	done := make(chan error, 1)
	c.commits.Go(func() { done <- l.tx.Commit(ctx) })
	return done
}

// abortAll requests an abort of every link, which comes too late for those that have committed.
func (c *chain) abortAll() {
	for _, l := range c.links {
		if l.abort != nil {
			l.abort()
		}
	}
	c.endWorking()
}

func (c *chain) endWorking() {
	for _, l := range c.links {
		if l.abort == nil {
			l.guest.Rollback()
			l.tx.Rollback()
		}
	}
}

// takeBack makes the opt-commit wrong: the member is lost together with the gate's vote.
func (c *chain) takeBack() {
	r := c.r
	r.Helper()
	c.gate.link.Mute.Store(true)
	r.disk.resume(errors.New("the power is off"))
	r.cluster.Kill(0)
	c.gate.stop()
	r.disk.resume(nil)
	r.cluster.Restart(0)
	c.links[0].abort()
}

// expectAborted checks that no link commits, and that nothing is left of them.
func (c *chain) expectAborted(why string) {
	r := c.r
	r.Helper()
	for i, l := range c.links {
		if l.abort == nil {
			continue
		}
		if err := r.observer.Outcome(r.ctx, l.tx.ID()); err == nil {
			r.Fatalf("borrower %d committed although its lender aborted: its vote must name the lender in Vote.After", i)
		} else if !errors.Is(err, participantlib.ErrAborted) {
			r.must(err, "learn the outcome")
		}
	}
	// The store must fail the working borrower by itself.
	if last := c.links[len(c.links)-1]; last.abort == nil && last.tx.AddReceipt(last.guest.Receipt()) == nil {
		if last.tx.Commit(r.ctx) == nil {
			r.Fatal("a borrower that was still working committed although its lender aborted")
		}
	}
	for i := range chainKeys {
		c.store.expect(chainKey(i), "old", why)
	}
}

func wrongOptCommitIsTakenBack(r *rig) {
	c := r.lend(false)
	c.takeBack()
	c.expectAborted("a wrong opt-commit left its write")
}

func abortUndoesAChain(r *rig) {
	c := r.lend(true, true, true)
	c.takeBack()
	c.expectAborted("a chain of borrowers was not undone, newest first")
}

func chainRollsBackAfterCrash(r *rig) {
	c := r.lend(true, true, true)
	c.store.crash()
	c.takeBack()
	c.abortAll() // the votes are lost, and so is the process that would repeat them
	c.store = r.start()
	c.expectAborted("a chain of borrowers was not undone, newest first, after a crash")
}

func chainCommitsAfterCrash(r *rig) {
	c := r.lend(true, true, true)
	c.store.crash()
	r.disk.resume(nil)
	r.must(r.observer.Outcome(r.ctx, c.links[0].tx.ID()), "commit the lender")
	c.abortAll() // for those whose votes never left
	last := 0
	for i, l := range c.links {
		if l.abort == nil {
			continue
		}
		if err := r.observer.Outcome(r.ctx, l.tx.ID()); err == nil {
			last = i
		} else if !errors.Is(err, participantlib.ErrAborted) {
			r.must(err, "learn the outcome")
		}
	}
	p := r.start()
	for i := range chainKeys {
		want := strconv.Itoa(last)
		if i > last {
			want = "old"
		}
		p.expect(chainKey(i), want, "a chain of commits was not applied, oldest first, after a crash")
	}
}
