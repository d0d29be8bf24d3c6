package mysql

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// setUp checks the server, and works out the SQL that depends on it. It changes nothing.
func (db *database) setUp(ctx context.Context) error {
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
	conn, err := db.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := db.recoverXA(ctx, conn); err != nil {
		return fmt.Errorf("XA RECOVER (on MySQL, GRANT XA_RECOVER_ADMIN): %w", err)
	}
	if db.mariaDB = strings.Contains(variables["version"], "MariaDB"); !db.mariaDB {
		db.enter, db.leave = limitSQL(lockLimits, idleLimits)
		return nil
	}
	db.enter, db.leave = limitSQL(lockLimits, slices.Concat(idleLimits, mariaDBIdleLimits))
	return conn.QueryRowContext(ctx, "SELECT CURRENT_ROLE()").Scan(&db.role)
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
		return fmt.Errorf("version %s can lose prepared transactions: "+
			"MariaDB 10.5.2, MySQL 8.0.30 or later is needed", v["version"])
	case v["wsrep_on"] == "ON":
		return errors.New("wsrep_on is ON: Galera does not support XA transactions")
	case v["read_only"] != "OFF":
		return errReadOnly
	case flush != "1" && flush != "3":
		return fmt.Errorf("innodb_flush_log_at_trx_commit is %s, "+
			"so a crash could undo half of a transaction: set it to 1", flush)
	case v["log_bin"] == "ON" && v["sync_binlog"] != "1":
		return fmt.Errorf("sync_binlog is %s with the binary log on, "+
			"so a crash could undo half of a transaction: set it to 1", v["sync_binlog"])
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
	probe := "SELECT DATABASE(), IS_USED_LOCK(" + lock + ") IS NOT NULL LIMIT 1" // whatever sql_select_limit says
	if err := db.pool.QueryRowContext(ctx, probe).Scan(&theirs, &sameServer); err != nil {
		return err
	}
	switch {
	case !sameServer || ours != theirs:
		return errors.New("the connector leads to another server or database than the pool")
	case !ours.Valid:
		return errors.New("the data source name has no database, and the adapter's tables need one")
	}
	prefix := identifier(ours.String) + "."
	db.labels, db.marks = prefix+db.LabelTable, prefix+db.MarksTable
	return nil
}
