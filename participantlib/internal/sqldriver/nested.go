package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/optcommit/optcommit/participantlib"
)

// nested is a [sql.Tx] in a branch: a savepoint.
type nested struct {
	route     *route
	tx        *participantlib.Tx
	ctx       context.Context // BeginTx's values. It never ends: the transaction's deadline bounds each call.
	savepoint string
	readOnly  bool

	// Guarded by State.mu.
	wrote  bool // through this sql.Tx
	shared bool // a rollback to the savepoint would undo a write that was made in another way
	ended  bool // its savepoint stays until the newer ones have ended too
}

// beginNested leaves the branch writable even if o is read-only: other code may write to it later.
func (r *route) beginNested(ctx context.Context, tx *participantlib.Tx, o sql.TxOptions) (driver.Tx, error) {
	n := &nested{route: r, tx: tx, ctx: context.WithoutCancel(ctx), readOnly: o.ReadOnly}
	err := r.inTurn(ctx, tx, o.Isolation, func(b Branch) error {
		n.savepoint = b.State().NewSavepoint()
		b.State().begin(n) // first, since a direct write takes no turn, and may follow the savepoint at once
		return run(ctx, b, "SAVEPOINT "+n.savepoint)
	})
	if err != nil {
		return nil, err
	}
	r.nested = n
	return n, nil
}

func (n *nested) Commit() error {
	n.route.nested = nil
	return n.route.inTurn(n.ctx, n.tx, sql.LevelDefault, func(b Branch) error {
		b.State().commit(n)
		return n.release(b)
	})
}

// Rollback succeeds if the whole transaction has aborted. Libraries would
// otherwise report that in place of the error that caused it.
func (n *nested) Rollback() error {
	n.route.nested = nil
	if n.tx.Err() != nil {
		return nil //nolint:nilerr // The work is undone.
	}
	return n.route.inTurn(n.ctx, n.tx, sql.LevelDefault, func(b Branch) error {
		if err := b.State().checkRollback(n); err != nil {
			return b.Fail(err)
		}
		if err := run(n.ctx, b, "ROLLBACK TO SAVEPOINT "+n.savepoint); err != nil {
			return err
		}
		if err := b.State().checkRollback(n); err != nil { // a direct write may have come in between
			return b.Fail(err)
		}
		return n.release(b)
	})
}

func (n *nested) release(b Branch) error {
	if savepoint := b.State().end(n); savepoint != "" {
		return run(n.ctx, b, "RELEASE SAVEPOINT "+savepoint)
	}
	return nil
}

// run executes a statement of the driver's own. No savepoint can undo its failure.
func run(ctx context.Context, b Branch, statement string) error {
	if _, err := b.Exec(ctx, statement, nil); err != nil {
		return b.Fail(err)
	}
	return nil
}
