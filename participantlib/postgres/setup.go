package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
)

// setUp checks the server, and works out the SQL that depends on it. It changes nothing.
func (db *database) setUp(ctx context.Context) error {
	if err := db.checkServer(ctx); err != nil {
		return err
	}
	config := db.pool.Config().ConnConfig
	if err := db.findPooler(ctx, config.DefaultQueryExecMode); err != nil {
		return err
	}
	// A tracer expects a query, and not a batch.
	db.carryFirst = config.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement && config.Tracer == nil
	if err := db.findSchema(ctx); err != nil {
		return err
	}
	return db.findRoles(ctx)
}

func (db *database) checkServer(ctx context.Context) error {
	r, err := db.run(ctx, `SELECT
		current_setting('server_version_num'), pg_is_in_recovery(), current_setting('max_prepared_transactions'),
		current_setting('fsync'), current_setting('synchronous_standby_names') <> '' AND reset_val IN ('off', 'local'),
		has_language_privilege('plpgsql', 'USAGE')
		FROM pg_catalog.pg_settings WHERE name = 'synchronous_commit'`)
	if err != nil {
		return err
	}
	row := r.rows[0]
	version, _ := strconv.Atoi(row[0]) // Zero is refused.
	switch standby, slots, fsync, skipsStandby, mayUseDo := row[1], row[2], row[3], row[4], row[5]; {
	case version < 12_00_00:
		return fmt.Errorf("server_version_num is %d: PostgreSQL 12 or later is needed", version)
	case standby == "t":
		return errStandby
	case slots == "0":
		return errors.New("max_prepared_transactions is 0: " +
			"set it to max_connections in postgresql.conf and restart the server")
	case fsync != "on":
		return errors.New("fsync is off, so a power loss could undo half of a transaction: set fsync = on")
	case skipsStandby == "t":
		return errors.New("synchronous_commit skips the synchronous standby, " +
			"so a failover could undo half of a transaction: set synchronous_commit = on")
	case mayUseDo != "t":
		return errors.New("this role needs GRANT USAGE ON LANGUAGE plpgsql")
	}
	return nil
}

// findRoles notes who the adapter's own connections are. A branch must prepare as
// the same role, which has the privileges on the tables and can finish it later.
func (db *database) findRoles(ctx context.Context) error {
	r, err := db.run(ctx, `SELECT current_user, session_user, current_setting('role'), usename
		FROM pg_catalog.pg_stat_get_activity(pg_backend_pid()) a
		JOIN (SELECT oid, rolname AS usename FROM pg_catalog.pg_roles) r ON r.oid = a.usesysid`)
	if err != nil {
		return err
	}
	current, session, role, login := r.rows[0][0], r.rows[0][1], r.rows[0][2], r.rows[0][3]
	authorization := "DEFAULT"
	if session != login {
		authorization, db.asLogin = literal(session), "SET LOCAL SESSION AUTHORIZATION DEFAULT;"
	}
	if role != "none" {
		db.asLogin += "SET LOCAL ROLE NONE;"
	}
	// Deferred triggers must run as the branch's own role, as they would at COMMIT.
	// PREPARE runs them, so they are brought forward only if the role has to change.
	db.beforePrepare = "DO " + literal(fmt.Sprintf(`BEGIN
		IF current_user <> %s THEN
			SET CONSTRAINTS ALL IMMEDIATE;
			IF session_user <> %s THEN SET LOCAL SESSION AUTHORIZATION %s; END IF;
			SET LOCAL ROLE %s;
		END IF;
		IF pg_catalog.current_setting('synchronous_commit') IN ('off', 'local') THEN
			SET LOCAL synchronous_commit = on;
		END IF;
	END`, literal(current), literal(session), authorization, pgx.Identifier{role}.Sanitize())) + `;
	SET LOCAL client_min_messages = warning;
	INSERT INTO ` + db.marks + ` (branch) VALUES (nullif(pg_catalog.current_setting('optcommit.branch', true), ''));`
	return nil
}
