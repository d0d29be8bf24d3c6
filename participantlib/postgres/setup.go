package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// ownSettings keep the application's defaults from breaking recovery. The marks
// table swings between empty and large, so a plan made for a scan would go bad.
const ownSettings = `
	SET default_transaction_isolation = 'read committed';
	SET idle_in_transaction_session_timeout = '10s';
	SET enable_seqscan = off; SET jit = off;
	SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

// ownConfig turns a copy of the application's configuration into the adapter's.
// It keeps how to connect and drops the hooks around the application's queries.
func ownConfig(c *pgxpool.Config) *pgxpool.Config {
	c.MaxConns, c.MinConns, c.MinIdleConns = sqlstore.OwnConnections, 2, 0
	c.BeforeAcquire, c.PrepareConn, c.AfterRelease = nil, nil, nil //nolint:staticcheck // The old hook must go too.
	c.ConnConfig.Tracer = nil
	afterConnect := c.AfterConnect
	c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		if afterConnect != nil {
			if err := afterConnect(ctx, conn); err != nil {
				return err
			}
		}
		_, err := conn.Exec(ctx, ownSettings)
		return err
	}
	return c
}

func (db *database) setUp(ctx context.Context) error {
	if err := db.checkServer(ctx); err != nil {
		return err
	}
	if err := pgx.BeginFunc(ctx, db.own, func(tx pgx.Tx) error { return db.findTables(ctx, tx) }); err != nil {
		return err
	}
	// A later release's tables may differ in all else, so this comes before any use
	// of them. If it cannot be read, the check of privileges says why.
	var format int
	if db.own.QueryRow(ctx, `SELECT format FROM `+db.labels).Scan(&format) == nil && format != sqlstore.Format {
		return sqlstore.CheckFormat(db.labels, format)
	}
	return db.checkPrivileges(ctx)
}

func (db *database) checkServer(ctx context.Context) error {
	var version, slots int
	var role string
	var standby, fsync, skipsStandby bool
	err := db.own.QueryRow(ctx, `SELECT
		current_setting('server_version_num')::int, current_setting('max_prepared_transactions')::int,
		pg_is_in_recovery(), current_setting('fsync')::bool, current_setting('role'),
		current_setting('synchronous_standby_names') <> '' AND reset_val IN ('off', 'local')
		FROM pg_settings WHERE name = 'synchronous_commit'`,
	).Scan(&version, &slots, &standby, &fsync, &role, &skipsStandby)
	switch {
	case err != nil:
		return err
	case version < 12_00_00:
		return fmt.Errorf("server_version_num is %d: PostgreSQL 12 or later is needed", version)
	case standby:
		return errors.New("the server is a standby: connect to the primary")
	case slots == 0:
		return errors.New("max_prepared_transactions is 0: set it to max_connections in postgresql.conf and restart the server")
	case !fsync:
		return errors.New("fsync is off, so a power loss could undo half of a transaction: set fsync = on")
	case skipsStandby:
		return errors.New("synchronous_commit skips the synchronous standby, so a failover could undo half of a transaction: set synchronous_commit = on")
	}
	db.restoreRole = "SET LOCAL ROLE " + pgx.Identifier{role}.Sanitize() // "none" is the session's user
	return nil
}

// findTables creates the tables if the search path has none, and then names them
// with their schema, since a branch may change its search path.
func (db *database) findTables(ctx context.Context, tx pgx.Tx) error {
	// Without the lock, processes that start together collide in the catalog.
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtext('optcommit'), hashtext($1))`, db.LabelTable); err != nil {
		return err
	}
	var schema *string
	var exists bool
	err := tx.QueryRow(ctx, `SELECT coalesce(found, current_schema()), found IS NOT NULL FROM (SELECT (
		SELECT nspname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = to_regclass($1)) AS found) f`,
		db.LabelTable).Scan(&schema, &exists)
	if err != nil {
		return err
	}
	if schema == nil {
		return errors.New("search_path names no schema that this role can use")
	}
	db.labels, db.marks = pgx.Identifier{*schema, db.LabelTable}.Sanitize(), pgx.Identifier{*schema, db.MarksTable}.Sanitize()
	db.insertMark = `INSERT INTO ` + db.marks + ` (branch) VALUES (nullif(current_setting('optcommit.branch', true), ''))`
	if exists {
		return nil
	}
	_, err = tx.Exec(ctx, `
		CREATE TABLE IF NOT EXISTS `+db.labels+` (
			id int PRIMARY KEY CHECK (id = 1), format int NOT NULL, label text NOT NULL, syncs bigint NOT NULL DEFAULT 0);
		CREATE TABLE IF NOT EXISTS `+db.marks+` (branch text COLLATE "C" PRIMARY KEY) WITH (vacuum_truncate = off)`)
	if err != nil {
		return fmt.Errorf("create tables %s and %s (grant CREATE on the schema, or create them as docs/databases.md shows): %w", db.labels, db.marks, err)
	}
	return nil
}

func (db *database) checkPrivileges(ctx context.Context) error {
	for table, privileges := range map[string][]string{db.labels: {"SELECT", "INSERT", "UPDATE"}, db.marks: {"SELECT", "INSERT", "DELETE"}} {
		var missing *string
		err := db.own.QueryRow(ctx, `SELECT string_agg(p, ', ') FROM unnest($2::text[]) p WHERE NOT has_table_privilege($1::text, p)`,
			table, privileges).Scan(&missing)
		if err != nil {
			return err
		}
		if missing != nil {
			return fmt.Errorf("this role needs GRANT %s ON %s", *missing, table)
		}
	}
	return nil
}
