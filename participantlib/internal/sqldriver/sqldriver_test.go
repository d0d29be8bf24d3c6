package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"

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
