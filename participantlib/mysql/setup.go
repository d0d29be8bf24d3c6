package mysql

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

func (db *database) setUp(ctx context.Context, allowOtherEngines bool) error {
	variables, err := db.variables(ctx)
	if err != nil {
		return err
	}
	if err := checkServer(variables); err != nil {
		return err
	}
	if err := db.findDatabase(ctx); err != nil {
		return err
	}
	if _, err := db.recoverXA(ctx); err != nil {
		return fmt.Errorf("XA RECOVER (on MySQL, GRANT XA_RECOVER_ADMIN): %w", err)
	}
	// A later release's tables may differ in all else, so this comes before any use
	// of them. If it cannot be read, the checks below say why.
	var format int
	if db.own.QueryRowContext(ctx, "SELECT format FROM "+db.labels).Scan(&format) == nil && format != sqlstore.Format {
		return sqlstore.CheckFormat(db.labels, format)
	}
	if err := db.createTables(ctx); err != nil {
		return err
	}
	if err := db.checkEngines(ctx, allowOtherEngines); err != nil {
		return err
	}
	return db.checkPrivileges(ctx)
}

func (db *database) variables(ctx context.Context) (map[string]string, error) {
	rows, err := db.own.QueryContext(ctx, `SHOW GLOBAL VARIABLES WHERE Variable_name IN
		('version', 'innodb_flush_log_at_trx_commit', 'log_bin', 'sync_binlog', 'binlog_format', 'wsrep_on', 'read_only')`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	variables := map[string]string{}
	for rows.Next() {
		var name, value string
		if err := rows.Scan(&name, &value); err != nil {
			return nil, err
		}
		variables[name] = value
	}
	return variables, rows.Err()
}

func checkServer(v map[string]string) error {
	version, oldest := make([]int, 3), []int{8, 0, 30}
	_, _ = fmt.Sscanf(v["version"], "%d.%d.%d", &version[0], &version[1], &version[2]) // Zeros are refused below.
	if strings.Contains(v["version"], "MariaDB") {
		oldest = []int{10, 5, 2}
	}
	switch flush := v["innodb_flush_log_at_trx_commit"]; {
	case slices.Compare(version, oldest) < 0:
		return fmt.Errorf("version %s can lose prepared transactions: MariaDB 10.5.2, MySQL 8.0.30 or later is needed", v["version"])
	case v["wsrep_on"] == "ON":
		return errors.New("wsrep_on is ON: Galera does not support XA transactions")
	case v["read_only"] != "OFF":
		return errors.New("read_only is on: connect to the primary")
	case flush != "1" && flush != "3":
		return fmt.Errorf("innodb_flush_log_at_trx_commit is %s, so a crash could undo half of a transaction: set it to 1", flush)
	case v["log_bin"] == "ON" && v["sync_binlog"] != "1":
		return fmt.Errorf("sync_binlog is %s with the binary log on, so a crash could undo half of a transaction: set it to 1", v["sync_binlog"])
	case v["log_bin"] == "ON" && v["binlog_format"] == "STATEMENT":
		return errors.New("binlog_format is STATEMENT, which is unsafe with XA transactions: set it to ROW")
	}
	return nil
}

// findDatabase names the tables with their database, since a branch may run USE.
// It also makes sure that both pools lead to one place: a lock that is taken
// through one must be visible through the other.
func (db *database) findDatabase(ctx context.Context) error {
	own, err := db.own.Conn(ctx)
	if err != nil {
		return err
	}
	defer discard(own) // which frees the lock
	lock := "'optcommit:" + rand.Text() + "'"
	var ours, theirs sql.NullString
	var sameServer bool
	if err := own.QueryRowContext(ctx, "SELECT DATABASE(), GET_LOCK("+lock+", 0)").Scan(&ours, new(int)); err != nil {
		return err
	}
	if err := db.pool.QueryRowContext(ctx, "SELECT DATABASE(), IS_USED_LOCK("+lock+") IS NOT NULL").Scan(&theirs, &sameServer); err != nil {
		return err
	}
	switch {
	case !sameServer || ours != theirs:
		return errors.New("the connector leads to another server or database than the pool")
	case !ours.Valid:
		return errors.New("the data source name has no database, and the adapter's tables need one")
	}
	prefix := "`" + strings.ReplaceAll(ours.String, "`", "``") + "`."
	db.labels, db.marks = prefix+db.LabelTable, prefix+db.MarksTable
	return nil
}

func (db *database) createTables(ctx context.Context) error {
	for _, table := range []struct{ name, columns string }{
		{db.labels, "id INT PRIMARY KEY, format INT NOT NULL, label VARBINARY(1024) NOT NULL, syncs BIGINT NOT NULL DEFAULT 0"},
		{db.marks, "branch VARBINARY(128) PRIMARY KEY"},
	} {
		// Even IF NOT EXISTS needs a privilege, and can wait for open branches.
		if db.exec(ctx, "SELECT 1 FROM "+table.name+" LIMIT 0") == nil {
			continue
		}
		if err := db.exec(ctx, "CREATE TABLE IF NOT EXISTS "+table.name+" ("+table.columns+") ENGINE = InnoDB"); err != nil {
			return fmt.Errorf("table %s is missing, or this user may not read it (GRANT CREATE, or run the statements in docs/databases.md): %w", table.name, err)
		}
	}
	return nil
}

func (db *database) checkEngines(ctx context.Context, allowOthers bool) error {
	query := `SELECT table_name, engine FROM information_schema.tables
		WHERE table_schema = DATABASE() AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED') AND engine <> 'InnoDB'`
	if allowOthers {
		query += " AND table_name IN ('" + db.LabelTable + "', '" + db.MarksTable + "')"
	}
	var table, engine string
	switch err := db.own.QueryRowContext(ctx, query).Scan(&table, &engine); {
	case errors.Is(err, sql.ErrNoRows):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("table %q uses %s, which a rollback does not undo: convert it to InnoDB, or set Options.AllowOtherEngines if no branch writes to it", table, engine)
}

func (db *database) checkPrivileges(ctx context.Context) error {
	for _, statement := range []string{
		"SELECT 1 FROM " + db.marks + " LIMIT 0",
		"INSERT INTO " + db.marks + " (branch) SELECT '' FROM DUAL WHERE FALSE",
		"DELETE FROM " + db.marks + " WHERE branch = ''",
		"UPDATE " + db.labels + " SET syncs = 0 WHERE id = 0",
	} {
		if err := db.exec(ctx, statement); err != nil {
			return fmt.Errorf("this user needs SELECT, INSERT, UPDATE and DELETE on %s and %s: %w", db.labels, db.marks, err)
		}
	}
	return nil
}
