package sqlstore

import (
	"context"
	"errors"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// ErrHeld says that a branch cannot be finished from another connection yet.
var ErrHeld = errors.New("the branch is still held by a database session")

// ErrRelabelled says that the connection leads to another store than at Open.
var ErrRelabelled = errors.New("the label table has lost this store's label: the database was wiped or replaced")

// Database is an adapter's SQL. Only Begin uses the application's pool.
type Database[S Session] interface {
	// Label implements [participantlib.Store.Label]. It creates the tables if they are missing.
	Label(ctx context.Context, proposed string) (string, error)
	// Unlabel takes back the tables or the label, if Label made them.
	Unlabel(ctx context.Context) error
	// Place names the label table, and the settings that decide where it is.
	Place() string
	// Begin opens a transaction that holds the branch's fence. The server must
	// end the session once it has been silent for idle.
	Begin(ctx context.Context, id participantlib.BranchID, mode Mode, idle time.Duration) (S, error)
	// Prepared lists names of prepared transactions, foreign ones or not.
	Prepared(ctx context.Context) ([]string, error)
	// Finish commits or rolls back a branch. It returns nil if the branch is
	// not prepared and never can be, and [ErrHeld] if it is too early to tell.
	Finish(ctx context.Context, id participantlib.BranchID, commit bool) error
	// Evict ends the session that holds the branch's fence, if any does.
	Evict(ctx context.Context, id participantlib.BranchID) error
	// Marks returns up to limit marks that are durably committed, out of among
	// unless that is nil.
	Marks(ctx context.Context, among []string, limit int) ([]string, error)
	// Unmark deletes marks.
	Unmark(ctx context.Context, marks []string) error
	// Conflict reports whether a failure is one that the library should retry.
	Conflict(f Failure) bool
}

// Failure is a statement that failed.
type Failure struct {
	Err     error
	SQL     string
	Elapsed time.Duration
}
