// Package mysql makes a MariaDB or MySQL database a participant, through
// database/sql, github.com/go-sql-driver/mysql and XA.
//
// [Open] takes the application's pool. [Store.Join] then gives a [Branch] for a
// transaction, with the usual methods of database/sql. A statement that fails
// aborts the whole transaction, unless the branch rolls back to a savepoint. Lock
// timeouts and deadlocks abort in a way that [participantlib.Client.Run] retries.
// [Store.DB] gives a [sql.DB] for code that knows nothing of branches, such as an ORM.
// Importing this package registers the driver, so sql.Open("mysql", dsn) works.
//
// InnoDB cannot lend a prepared transaction's locks, so they are held until the
// outcome. Isolation is the database's own: read with FOR UPDATE what the
// transaction relies on. See docs/databases.md for set-up and recovery. The tests
// run on MariaDB; Oracle MySQL is untested.
package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// Options adjust a [Store]. The zero value is ready to use.
type Options struct {
	// LockTimeout bounds each wait for a lock, and so ends a deadlock that spans
	// databases. It is rounded up to whole seconds. The default is one second.
	LockTimeout time.Duration
	// Isolation is the level of a branch that asks for no other. The default is the session's.
	Isolation sql.IsolationLevel
	// TablePrefix starts the names of the adapter's two tables. The default is
	// "optcommit_". Participants that share a database need different prefixes.
	TablePrefix string
	// AllowOtherEngines accepts a database with tables that are not InnoDB. No
	// branch may write to those: a rollback would not undo it.
	AllowOtherEngines bool
}

// Store is a MariaDB or MySQL database that takes part in transactions. Any
// number of processes may open the same database under the same name. It is safe
// for concurrent use.
type Store struct {
	participant *participantlib.Participant[*work]
	pool        *sql.DB // the application's
	own, front  *sql.DB
}

// Open checks the server's settings, creates the adapter's tables if they are
// missing, and serves the database as the named participant until Close. That
// includes finishing the branches that other processes left prepared.
//
// Each branch holds a connection of pool until its outcome. Recovery opens up
// to four more through connector, since a [sql.DB] cannot be copied. Pass what
// the pool was opened with: [DSN] of its data source name, or the argument of
// [sql.OpenDB].
func Open(
	ctx context.Context, client *participantlib.Client, name string, pool *sql.DB, connector driver.Connector, o Options,
) (*Store, error) {
	if client == nil || pool == nil || connector == nil {
		return nil, fmt.Errorf("mysql participant %q: a client, a pool and a connector are required", name)
	}
	db, err := openDatabase(ctx, name, pool, connector, o)
	if err != nil {
		return nil, fmt.Errorf("mysql participant %q: %w", name, err)
	}
	participant, err := sqlstore.Register(ctx, client, db, db.Settings)
	if err != nil {
		return nil, errors.Join(err, db.own.Close())
	}
	return &Store{participant, pool, db.own, sql.OpenDB(frontConn{})}, nil
}

func openDatabase(
	ctx context.Context, name string, pool *sql.DB, connector driver.Connector, o Options,
) (*database, error) {
	settings, err := sqlstore.NewSettings(name, o.TablePrefix, o.LockTimeout)
	if err != nil {
		return nil, err
	}
	if settings.Mode, err = modeOf(sql.TxOptions{Isolation: o.Isolation}); err != nil {
		return nil, err
	}
	db := &database{Settings: settings, pool: pool, orphans: newOrphans(), allowOtherEngines: o.AllowOtherEngines}
	db.own = sql.OpenDB(ownConnector{connector})
	db.own.SetMaxOpenConns(sqlstore.OwnConnections)
	db.own.SetMaxIdleConns(sqlstore.OwnConnections)
	if err := db.setUp(ctx); err != nil {
		return nil, errors.Join(err, db.own.Close())
	}
	return db, nil
}

func modeOf(o sql.TxOptions) (mode sqlstore.Mode, err error) {
	switch o.Isolation {
	case sql.LevelDefault:
	case sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable:
		mode.Isolation = "ISOLATION LEVEL " + strings.ToUpper(o.Isolation.String())
	default:
		return mode, fmt.Errorf("InnoDB has no isolation level %q", o.Isolation)
	}
	if o.ReadOnly {
		mode.Access = "READ ONLY"
	}
	return mode, nil
}

// Join returns the transaction's branch in this database, and begins it on the
// first call for tx.
func (s *Store) Join(ctx context.Context, tx *participantlib.Tx) (*Branch, error) {
	return s.JoinWith(ctx, tx, sql.TxOptions{})
}

// JoinWith is [Store.Join] with an isolation level for this branch, or as read-only.
// A read-only branch is not prepared, and writes nothing. If the branch is open
// already, JoinWith fails unless it has every option that o sets.
func (s *Store) JoinWith(ctx context.Context, tx *participantlib.Tx, o sql.TxOptions) (*Branch, error) {
	mode, err := modeOf(o)
	if err != nil {
		return nil, err
	}
	work, err := sqlstore.Join(ctx, s.participant, tx, mode)
	if err != nil {
		return nil, err
	}
	return &Branch{work, s.front}, nil
}

// Close rolls back the branches that are not prepared, and leaves the others to
// the recovery of another process, or of the next Open. Close the client and the
// application's pool afterwards.
func (s *Store) Close() error {
	return errors.Join(s.participant.Close(), s.own.Close(), s.front.Close())
}
