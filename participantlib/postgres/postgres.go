// Package postgres makes a PostgreSQL database a participant, through pgx and
// PREPARE TRANSACTION.
//
// [Open] takes the application's pool. [Store.Join] then gives a [Branch] for a
// transaction, with pgx's usual methods. A statement that fails aborts the whole
// transaction, unless the branch rolls back to a savepoint. Lock timeouts, deadlocks
// and serialization failures abort in a way that [participantlib.Client.Run] retries.
// [Store.DB] gives a *sql.DB for code that uses database/sql, such as an ORM.
//
// PostgreSQL cannot lend a prepared transaction's locks, so they are held until
// the outcome. Isolation is the database's own: read with FOR UPDATE or FOR SHARE
// what the transaction relies on. See docs/databases.md for set-up and recovery.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// Options adjust a [Store]. The zero value is ready to use.
type Options struct {
	// LockTimeout bounds each wait for a lock, and so ends a deadlock that spans
	// databases. The default is one second.
	LockTimeout time.Duration
	// Isolation is the level of a branch that asks for no other. The default is the session's.
	Isolation pgx.TxIsoLevel
	// TablePrefix starts the names of the adapter's two tables. The default is
	// "optcommit_". Participants that share a schema need different prefixes.
	TablePrefix string
}

// Store is a PostgreSQL database that takes part in transactions. Any number of
// processes may open the same database under the same name. It is safe for
// concurrent use.
type Store struct {
	participant *participantlib.Participant[*sqlstore.Work[*session]]
	db          *database
}

// Open checks the server's settings, creates the adapter's tables if they are
// missing, and serves the database as the named participant until Close. That
// includes finishing the branches that other processes left prepared.
//
// Each branch holds a connection of pool until its outcome. Recovery opens up
// to four more, configured like those of pool, and a branch that calls CopyFrom
// takes one more.
func Open(
	ctx context.Context, client *participantlib.Client, name string, pool *pgxpool.Pool, o Options,
) (*Store, error) {
	if client == nil || pool == nil {
		return nil, fmt.Errorf("postgres participant %q: a client and a pool are required", name)
	}
	db, err := openDatabase(ctx, name, pool, o)
	if err != nil {
		return nil, fmt.Errorf("postgres participant %q: %w", name, err)
	}
	participant, err := sqlstore.Register(ctx, client, db, db.Settings)
	if err != nil {
		db.close()
		return nil, err
	}
	return &Store{participant, db}, nil
}

func openDatabase(ctx context.Context, name string, pool *pgxpool.Pool, o Options) (*database, error) {
	settings, err := sqlstore.NewSettings(name, o.TablePrefix, o.LockTimeout)
	if err != nil {
		return nil, err
	}
	if settings.Mode, err = modeOf(pgx.TxOptions{IsoLevel: o.Isolation}); err != nil {
		return nil, err
	}
	db := &database{Settings: settings, pool: pool}
	if db.own, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), ownConfig(pool.Config())); err != nil {
		return nil, err
	}
	if db.watchers, err = newWatchers(ctx, pool.Config()); err != nil {
		db.own.Close()
		return nil, err
	}
	if err := db.setUp(ctx); err != nil {
		db.close()
		return nil, err
	}
	return db, nil
}

func modeOf(o pgx.TxOptions) (sqlstore.Mode, error) {
	levels := []pgx.TxIsoLevel{"", pgx.ReadUncommitted, pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable}
	switch {
	case !slices.Contains(levels, o.IsoLevel):
		return sqlstore.Mode{}, fmt.Errorf("unknown isolation level %q", o.IsoLevel)
	case !slices.Contains([]pgx.TxAccessMode{"", pgx.ReadOnly, pgx.ReadWrite}, o.AccessMode):
		return sqlstore.Mode{}, fmt.Errorf("unknown access mode %q", o.AccessMode)
	case !slices.Contains([]pgx.TxDeferrableMode{"", pgx.Deferrable, pgx.NotDeferrable}, o.DeferrableMode):
		return sqlstore.Mode{}, fmt.Errorf("unknown deferrable mode %q", o.DeferrableMode)
	case o.BeginQuery != "" || o.CommitQuery != "":
		return sqlstore.Mode{}, errors.New("a branch cannot have a BeginQuery or a CommitQuery")
	}
	mode := sqlstore.Mode{
		Access: strings.ToUpper(string(o.AccessMode)), Deferrable: strings.ToUpper(string(o.DeferrableMode)),
	}
	if o.IsoLevel != "" {
		mode.Isolation = "ISOLATION LEVEL " + strings.ToUpper(string(o.IsoLevel))
	}
	return mode, nil
}

// Join returns the transaction's branch in this database, and takes a
// connection for it on the first call for tx.
func (s *Store) Join(ctx context.Context, tx *participantlib.Tx) (*Branch, error) {
	return s.JoinWith(ctx, tx, pgx.TxOptions{})
}

// JoinWith is [Store.Join] with an isolation level, an access mode or a deferrable
// mode for this branch. A read-only branch is not prepared, and writes nothing.
// If the branch is open already, JoinWith fails unless it has every option that o sets.
func (s *Store) JoinWith(ctx context.Context, tx *participantlib.Tx, o pgx.TxOptions) (*Branch, error) {
	mode, err := modeOf(o)
	if err != nil {
		return nil, err
	}
	work, err := sqlstore.Join(ctx, s.participant, tx, mode)
	if err != nil {
		return nil, err
	}
	return &Branch{work: work}, nil
}

// Close rolls back the branches that are not prepared, and leaves the others to
// the recovery of another process, or of the next Open. Close the client and the
// application's pool afterwards.
func (s *Store) Close() error {
	defer s.db.close()
	return s.participant.Close()
}
