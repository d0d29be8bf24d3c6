package postgres

import (
	"context"
	"errors"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

var _ pgx.Tx = (*Branch)(nil)

var errRolledBack = errors.New("the application called Rollback on the branch")

func (b *Branch) hasEnded() bool { return b.ended.Load() || b.parent != nil && b.parent.hasEnded() }

// end reports whether the value was still open.
func (b *Branch) end() bool { return !b.hasEnded() && !b.ended.Swap(true) }

// Begin sets a savepoint. Commit of the result releases it, and Rollback goes back to it.
func (b *Branch) Begin(ctx context.Context) (pgx.Tx, error) {
	nested := &Branch{work: b.work, parent: b, savepoint: b.work.State().NewSavepoint()}
	if _, err := b.Exec(ctx, "SAVEPOINT "+nested.savepoint); err != nil {
		return nil, err
	}
	return nested, nil
}

// Commit only ends the use of this value: the work commits when the whole transaction does.
// It fails if the branch cannot commit. [Store.Join] gives a new value for the same branch.
func (b *Branch) Commit(ctx context.Context) error {
	if !b.end() {
		return pgx.ErrTxClosed
	}
	if b.parent != nil {
		return b.endSavepoint(ctx, "RELEASE SAVEPOINT "+b.savepoint)
	}
	if err := b.work.Err(); err != nil {
		return b.work.Fail(err)
	}
	return nil
}

// Rollback aborts the whole transaction. After Commit it only returns [pgx.ErrTxClosed],
// so it can be deferred.
func (b *Branch) Rollback(ctx context.Context) error {
	if !b.end() {
		return pgx.ErrTxClosed
	}
	var err error
	if b.parent != nil {
		err = b.endSavepoint(ctx, "ROLLBACK TO SAVEPOINT "+b.savepoint+"; RELEASE SAVEPOINT "+b.savepoint)
	} else {
		err = b.work.Fail(errRolledBack)
	}
	if errors.Is(err, participantlib.ErrAborted) {
		return nil // The work is undone. pgx.BeginFunc would report err in place of its cause.
	}
	return err
}

// endSavepoint aborts if it fails, since the value that could roll back has ended.
func (b *Branch) endSavepoint(ctx context.Context, sql string) error {
	if _, err := b.parent.Exec(ctx, sql); err != nil {
		return b.work.Fail(err)
	}
	return nil
}

// Prepare makes a named statement on the branch's connection.
func (b *Branch) Prepare(ctx context.Context, name, sql string) (sd *pgconn.StatementDescription, err error) {
	err = b.run(ctx, sqlstore.Text{}, func(ctx context.Context, s *session) (err error) {
		if err = s.enter(ctx, sqlstore.Postgres.Parse(sql)); err == nil {
			sd, err = s.conn.Conn().Prepare(ctx, name, sql)
		}
		return err
	})
	return sd, err
}

// LargeObjects gives access to large objects in the branch.
func (b *Branch) LargeObjects() (objects pgx.LargeObjects) {
	// pgx has no constructor. The struct only holds the transaction that runs its queries.
	for field, value := range reflect.ValueOf(&objects).Elem().Fields() {
		if field.Type == reflect.TypeFor[pgx.Tx]() {
			*(*pgx.Tx)(value.Addr().UnsafePointer()) = b
		}
	}
	return objects
}

// Conn returns nil: a statement on the connection itself could commit alone.
func (b *Branch) Conn() *pgx.Conn { return nil }
