package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
)

// Each session is an SQLite connection, with its own cache and open files.
const (
	maxSessions     = 64
	maxIdleSessions = 16
)

// outside serves the statements that belong to no transaction.
type outside struct {
	engine *sqlitestore.Store
	pool   *sql.DB

	mu sync.Mutex
	// judge compiles statements for writes. It is not of the pool, whose sessions may all be
	// waiting for the branch that asks. It is nil until it is needed.
	judge  *sqlitestore.Session
	closed bool
}

func newOutside(engine *sqlitestore.Store) *outside {
	o := &outside{engine: engine}
	o.pool = sql.OpenDB(o)
	o.pool.SetMaxOpenConns(maxSessions)
	o.pool.SetMaxIdleConns(maxIdleSessions)
	return o
}

func (o *outside) close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	err := o.pool.Close()
	if o.judge != nil {
		err = errors.Join(err, o.judge.Close())
	}
	o.judge, o.closed = nil, true
	return err
}

// writes lets SQLite say. A query that it cannot compile is left to fail with its own error.
func (o *outside) writes(query string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.judge == nil && !o.closed {
		o.judge, _ = o.engine.Connect()
	}
	if o.judge == nil {
		return o.engine.Err() == nil
	}
	reads, err := o.judge.OnlyReads(context.Background(), sqlitestore.Statement{Query: query, WantRows: true})
	if !o.judge.Reusable() { // many a PRAGMA takes effect when it is compiled
		_, o.judge = o.judge.Close(), nil
	}
	return err == nil && !reads
}

func (o *outside) Driver() driver.Driver                        { return o }
func (o *outside) Connect(context.Context) (driver.Conn, error) { return o.Open("") }

func (o *outside) Open(string) (driver.Conn, error) {
	n, err := o.engine.Connect()
	if err != nil {
		return nil, closed(err)
	}
	return session{func(ctx context.Context, st sqlitestore.Statement) (*sqlitestore.Result, error) {
		result, err := n.Run(ctx, st)
		return result, closed(err)
	}, n}, nil
}

// session is a [driver.Conn], and its own [driver.Tx].
type session struct {
	runner
	engine *sqlitestore.Session
}

func (s session) Close() error    { return s.engine.Close() }
func (s session) Commit() error   { return closed(s.engine.End(true)) }
func (s session) Rollback() error { return s.engine.End(false) }

// IsValid has the pool close a session that comes back with the lock, after a bare BEGIN,
// or with something like a PRAGMA that its next user would not expect.
func (s session) IsValid() bool { return s.engine.Reusable() }

// ResetSession lets the pool keep a session whose transaction was ended by its context.
func (s session) ResetSession(context.Context) error { return nil }

func (s session) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	return s, closed(s.engine.Begin(ctx, o.ReadOnly))
}
