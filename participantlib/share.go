package participantlib

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// Join returns the store's branch in tx's transaction, and opens one if this process
// has none. All handles of the transaction in this process share it.
//
// Calls take turns: Join waits while another call works in this process, unless tx's
// call was made from within that one. It also waits while the cluster is out of reach,
// so that new work takes no locks that it could not free. If ctx ends or the deadline
// passes meanwhile, the transaction aborts.
func (p *Participant[W]) Join(ctx context.Context, tx *Tx) (work W, err error) {
	b, fresh, err := p.p.join(ctx, tx)
	if err != nil {
		return work, err
	}
	if fresh {
		work, err = p.begin(ctx, b)
		b.opened(work, err)
	}
	b.opening.Wait()
	if err := b.check(); err != nil {
		var none W
		return none, err
	}
	return b.work.(W), nil
}

// join returns tx's branch. If that is fresh, the caller must call opened.
func (p *participant) join(ctx context.Context, tx *Tx) (b *Branch, fresh bool, err error) {
	c := p.client
	if tx.client != c {
		return nil, false, fmt.Errorf("participant %s is on another client than the transaction: join it with a token",
			p.name)
	}
	if err := tx.awaitTurn(ctx, p); err != nil {
		return nil, false, err
	}
	tx.awaitCluster(ctx, func() bool { return tx.branchAt(p) == nil })

	c.mu.Lock()
	defer c.mu.Unlock()
	if err := tx.admitWork(); err != nil {
		return nil, false, err
	}
	if tx.doneAt(p) {
		return nil, false, tx.fail(ReasonRefused, afterDoneError{p.name})
	} else if b := tx.branchAt(p); b != nil {
		return b, false, nil
	}
	if reason, aborted := c.aborted[tx.id]; aborted { // the branch to share may be gone
		return nil, false, tx.fail(reason, nil)
	} else if p.refusal != nil {
		return nil, false, tx.fail(ReasonWrongStore, fmt.Errorf("participant %s: %w", p.name, p.refusal))
	} else if p.restored != nil {
		return nil, false, tx.fail(ReasonRefused, fmt.Errorf("participant %s: %w", p.name, p.restored))
	} else if p.standing.behind {
		return nil, false, tx.fail(ReasonStoreBehind, fmt.Errorf(
			"participant %s has its limit of commits that it has not reported durable: see its log", p.name))
	} else if p.closing.Err() != nil {
		return nil, false, tx.fail(ReasonRefused, fmt.Errorf("participant %s is %w", p.name, ErrClosed))
	}
	return p.attach(tx)
}

func (tx *Tx) branchAt(p *participant) *Branch {
	if i := slices.IndexFunc(tx.own, func(b *Branch) bool { return b.participant == p }); i >= 0 {
		return tx.own[i]
	}
	return nil
}

var errRepeated = errors.New("the call was repeated, and its first try has worked in a branch that other calls share")

// attach makes tx a user of the branch that it can share, or else of a fresh one.
func (p *participant) attach(tx *Tx) (b *Branch, fresh bool, err error) {
	b, second := p.shareable(tx)
	if b == nil && slices.ContainsFunc(tx.state.branches, func(other *Branch) bool {
		return other.participant == p && tx.knows(other.id.Nonce) && forbidden(tx.sharing, other.sharing)
	}) {
		return nil, false, tx.fail(ReasonReceiptMissing, errRepeated)
	}
	nonce := rand.Uint64()
	e := entry{
		Branch: txn.Branch{Participant: p.name, Nonce: nonce, Process: p.client.process},
		tally:  b != nil, sharing: tx.sharing, peer: tx.peer,
	}
	if err := tx.enlist(e); err != nil {
		return nil, false, err
	}
	if fresh = b == nil; fresh {
		if second && tx.sharing == unchecked {
			p.client.warnOfSecondBranch(p.name)
		}
		p.announceLocked(tx.id.Deadline())
		b = &Branch{id: BranchID{tx.ID(), nonce}, tx: tx, participant: p, sharing: tx.sharing}
		b.machine = branch.Machine{Nonce: nonce}
		b.machine.Enter() // opening is work
		b.opening.Add(1)
		tx.state.branches = append(tx.state.branches, b)
	} else {
		b.machine.Share(nonce)
		b.sharing = stricter(b.sharing, tx.sharing)
	}
	tx.own, b.users = append(tx.own, b), append(b.users, tx)
	return b, fresh, nil
}

// shareable returns the open branch at p that tx may share, if any, and whether p has
// an open branch at all. A repeated request can leave several. Then it is one that the
// caller has listed, or else the latest; a wrong choice cannot commit.
func (p *participant) shareable(tx *Tx) (found *Branch, exists bool) {
	for _, b := range tx.state.branches {
		if b.participant != p || b.machine.State != branch.Working {
			continue
		}
		exists = true
		if tx.turns[p] != alone && !slices.ContainsFunc(b.users, tx.apartFrom) &&
			(found == nil || !tx.knows(found.id.Nonce)) {
			found = b
		}
	}
	return found, exists
}

// apartFrom reports whether two handles must keep to branches of their own.
func (tx *Tx) apartFrom(other *Tx) bool {
	return tx.apart || other.apart || tx.path.Repeats(other.path)
}

func (b *Branch) opened(work Work, err error) {
	defer b.opening.Done()
	b.tx.client.mu.Lock()
	defer b.tx.client.mu.Unlock()
	b.machine.Leave()
	if err != nil {
		b.act(b.machine.Fail(), reasonFor(err), err)
	} else {
		b.work = work
	}
}
