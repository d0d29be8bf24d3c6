package participantlib

import "context"

// Store is what a database implements to take part in transactions. The
// library does the voting, recovery, reconnection and acknowledgements. W is
// the handle through which an application works in one branch.
//
// Methods are called concurrently. An error from any of them but Label and
// Begin is logged, and the call is made again later.
type Store[W Work] interface {
	// Label durably records proposed unless the store already has a label,
	// and returns the label that it then has. The label ties the store to one
	// cluster and one participant name, so it lives and dies with the data.
	Label(ctx context.Context, proposed string) (string, error)

	// Begin opens a branch. The store keeps b, to guard each piece of work. The
	// branch outlives ctx, and serves all of the transaction's calls to this process.
	Begin(ctx context.Context, b *Branch) (W, error)

	// Prepared lists the branches that have a prepare record. It may leave
	// out those that this process began. It is called a few times a second
	// while any of the participant's processes has work, and otherwise every 7 s.
	Prepared(ctx context.Context) ([]Prepared, error)

	// Resolve commits or rolls back a branch that this process does not hold.
	// The branch may have been finished already, or be finished by another
	// process at the same moment; that is no error. Resolve must not wait for
	// the outcome of another branch: a store that has to apply lenders first
	// notes the outcome and applies it when their turn has come.
	Resolve(ctx context.Context, id BranchID, commit bool) error

	// Durable is given branches whose transaction committed. It returns those
	// whose writes it has verified, in the store itself, to survive power
	// loss. The cluster may then forget them, so a wrong answer loses data.
	// Check first and sync afterwards: a branch can commit in between.
	Durable(ctx context.Context, ids []BranchID) ([]BranchID, error)
}

// Work is a store's side of one branch. The library calls Prepare at most
// once, and then either Commit or Rollback until that returns nil. These calls
// never overlap each other.
type Work interface {
	// Prepare makes the branch's writes durable and able to commit. An error
	// is a no vote; wrap [ErrConflict] or [ErrLenderAborted] where a retry
	// makes sense. ctx is cancelled if the transaction aborts meanwhile.
	Prepare(ctx context.Context) (Vote, error)

	// Commit makes the writes visible and deletes the prepare record, in one
	// atomic step, and frees the locks. It need not sync (see [Store.Durable]),
	// but commits of one key must become durable in order.
	Commit(ctx context.Context) error

	// Rollback undoes the branch, prepared or not, and frees the locks. It may
	// be called while the application's work is running, and must end that.
	Rollback(ctx context.Context) error
}

// Lender is implemented by the [Work] of a store that lends locks.
type Lender interface {
	// Lend reports opt-commit to a branch whose vote set Lends. It must not
	// block. It may come late, even during or after Commit or Rollback.
	Lend()
}

// Borrower may be implemented by a [Lender]. Without it, [Client.Run] must assume that
// every branch of the store has seen a lent write.
type Borrower interface {
	// Borrowed reports whether the branch has ever seen a write that was not
	// confirmed. It must not block. It may come at any time, even after Rollback.
	Borrowed() bool
}

// EarlyVoter is implemented by the [Work] of a store that can prepare while the
// transaction still works elsewhere. See [Hint].
type EarlyVoter interface {
	// VoteEarly is called at most once, when the work in the branch is over. It must not
	// block. If it returns true, Prepare may come before the transaction has all its
	// locks, and the store promises that the prepared branch:
	//
	//   - keeps every lock, also those under which it only read, and also across a restart;
	//   - lends nothing before [Lender.Lend] is called; and
	//   - can be part of a deadlock. [Branch.Fail] then requests the abort, unless
	//     the waiters time out by themselves.
	//
	// If it returns false, the branch is prepared later, as usual.
	VoteEarly() bool
}

// Vote is a yes vote.
type Vote struct {
	// Wrote says that the branch has a prepare record. The cluster then keeps
	// a commit until [Store.Durable] has vouched for it.
	Wrote bool
	// Lends asks for [Lender.Lend] to be called at opt-commit.
	Lends bool
	// After names the unconfirmed branches whose writes this branch read or
	// overwrote, at most [MaxAfter]. It commits only if they all do.
	After []BranchID
}

// Prepared is a branch that [Store.Prepared] found.
type Prepared struct {
	ID BranchID
	// Orphan says that the process which began the branch is certainly gone,
	// so recovery may request an abort rather than wait for the deadline.
	Orphan bool
}

// Marker is implemented by a [Store] that proves a commit by a mark, such as a
// row, written inside the branch. The library clears the marks once the cluster
// has recorded that they were seen.
type Marker interface {
	// Marked lists up to limit branches whose marks are durably committed.
	Marked(ctx context.Context, limit int) ([]BranchID, error)
	// Unmark deletes marks. Some may be gone already.
	Unmark(ctx context.Context, ids []BranchID) error
}
