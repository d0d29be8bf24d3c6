package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

// The tests on real databases are in sqlstore.

// brokenBranch has lost its connection.
type brokenBranch struct {
	Branch
	state State
	sent  int
}

func (b *brokenBranch) State() *State { return &b.state }

func (b *brokenBranch) Exec(context.Context, string, []any) (driver.Result, error) {
	b.sent++
	return nil, &participantlib.AbortError{Cause: driver.ErrBadConn}
}

func TestStatementOnABadConnectionIsNotRepeated(t *testing.T) {
	b := &brokenBranch{}
	db := Open(Config{
		Join: func(context.Context, *participantlib.Tx, sql.IsolationLevel) (Branch, error) { return b, nil },
	})
	defer db.Close()
	_, err := db.ExecContext(participantlib.NewContext(t.Context(), new(participantlib.Tx)), "DELETE FROM t")
	if _, ok := errors.AsType[*participantlib.AbortError](err); !ok || !errors.Is(err, participantlib.ErrAborted) {
		t.Errorf("got %v, want the abort", err)
	}
	if b.sent != 1 {
		t.Errorf("the statement was sent %d times", b.sent)
	}
}

// racingBranch gets a direct write beside the first statement that starts with prefix.
type racingBranch struct {
	brokenBranch
	prefix string
}

func (b *racingBranch) Fail(cause error) error { return cause }

func (b *racingBranch) Exec(_ context.Context, query string, _ []any) (driver.Result, error) {
	if strings.HasPrefix(query, b.prefix) {
		return driver.ResultNoRows, b.state.AdmitDirect("DELETE FROM t")
	}
	return driver.ResultNoRows, nil
}

func TestDirectWriteBesideASavepointIsNotSilentlyUndone(t *testing.T) {
	client := testcluster.Start(t, testcluster.Options{Members: 1}).Connect()
	for _, prefix := range []string{"SAVEPOINT optcommit", "ROLLBACK TO SAVEPOINT optcommit", "ROLLBACK TO own"} {
		b := &racingBranch{prefix: prefix}
		db := Open(Config{
			Writes: func(string) bool { return false },
			Join:   func(context.Context, *participantlib.Tx, sql.IsolationLevel) (Branch, error) { return b, nil },
		})
		err := client.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
			nested, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			if prefix != "ROLLBACK TO own" {
				return nested.Rollback()
			}
			_, err = nested.ExecContext(ctx, prefix)
			return errors.Join(err, nested.Commit())
		})
		if !errors.Is(errors.Join(err, db.Close()), errShared) {
			t.Errorf("beside %s: got %v", prefix, err)
		}
	}
}
