// Package sqldriver is a database/sql driver that sends each statement to the branch
// of the transaction in its context, or else to an ordinary pool.
//
// Its connections are only routes. A route borrows a real connection when a statement
// outside a transaction needs one, and gives it back when database/sql gives the route
// back. No route is kept idle, and the ordinary pool alone limits connections.
//
// Code that was written for a pool expects more than one session can do. The driver
// makes up for that where it can, and otherwise aborts the transaction:
//
//   - Statements that overlap wait for each other.
//   - Rows are read ahead, so that another statement can run while they are open.
//   - A [sql.Tx] is a savepoint. Its rollback must undo no writes but its own.
package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/optcommit/optcommit/participantlib"
)

// Config is what the driver needs of a store.
type Config struct {
	// Pool runs the statements that are outside a transaction.
	Pool *sql.DB
	// Strict refuses those of them for which Writes is true.
	Strict bool
	// Writes reports whether a query may change or lock anything.
	Writes func(query string) bool
	// Join returns tx's branch, or says why tx takes no more work. It is called for every statement.
	Join func(ctx context.Context, tx *participantlib.Tx, level sql.IsolationLevel) (Branch, error)
	// Close, if set, is called when the DB is closed.
	Close func() error
}

// Branch is a store's branch. Exec and Query are never called at the same time, but
// may be called while a cursor is open. They pass on the real driver's errors as they
// are, and see to it that a failure which is not rolled back aborts the transaction.
type Branch interface {
	Exec(ctx context.Context, query string, args []any) (driver.Result, error)
	Query(ctx context.Context, query string, args []any) (Cursor, error)
	// Fail is [participantlib.Branch.Fail].
	Fail(cause error) error
	// State returns the same value for as long as the branch lasts.
	State() *State
}

// Open returns a DB that uses the driver.
func Open(config Config) *sql.DB {
	c := &connector{config: config}
	c.db = sql.OpenDB(c)
	return c.db
}

type connector struct {
	config Config
	db     *sql.DB
}

func (c *connector) Connect(context.Context) (driver.Conn, error) { return &route{connector: c}, nil }
func (c *connector) Open(string) (driver.Conn, error)             { return &route{connector: c}, nil }
func (c *connector) Driver() driver.Driver                        { return c }

func (c *connector) Close() error {
	if c.config.Close == nil {
		return nil
	}
	return c.config.Close()
}

var errLimited = errors.New("SetMaxOpenConns was called on the DB of a store, where it can only cause deadlocks: " +
	"limit the pool that the store was opened with instead")

// checkUnlimited refuses a limit on routes. All of them could be waiting for a real
// connection, while the branches that hold those wait for a route.
func (c *connector) checkUnlimited() error {
	if c.db.Stats().MaxOpenConnections > 0 {
		return errLimited
	}
	return nil
}

// final keeps database/sql from repeating a statement that has failed in a branch,
// as it would for [driver.ErrBadConn]. No other connection has the branch.
func final(err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		return finalError{err}
	}
	return err
}

type finalError struct{ err error }

func (e finalError) Error() string      { return e.err.Error() }
func (e finalError) As(target any) bool { return errors.As(e.err, target) }

func (e finalError) Is(target error) bool {
	return !errors.Is(target, driver.ErrBadConn) && errors.Is(e.err, target)
}
