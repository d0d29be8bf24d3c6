package mysql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// Server error numbers.
const (
	recordChanged       = 1020
	unknownThread       = 1094
	tableAccessDenied   = 1142
	lockWaitTimeout     = 1205
	deadlock            = 1213
	optionPrevents      = 1290 // such as read_only
	unknownXID          = 1397
	xaWrongState        = 1399
	xaOutside           = 1400
	xaRolledBack        = 1402
	inTransaction       = 1568
	xaDeadlock          = 1614
	readOnlyTransaction = 1792
	lockNoWait          = 3572
)

func number(err error) uint16 {
	if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return e.Number
	}
	return 0
}

// database implements [sqlstore.Database]. A branch's fence is a user lock named
// after its nonce, which its session holds until it is finished or disconnected.
//
// XA statements take no parameters, and others would pay two more round trips
// for them. So values are written into the SQL: all are this package's own ASCII.
type database struct {
	sqlstore.Settings
	pool, own *sql.DB
	orphans   *orphans

	// These are fixed before the first branch begins.
	labels, marks              string // quoted table names
	enter, leave               string // from limitSQL
	label                      string
	role                       sql.NullString // of the own connections, on MariaDB
	mariaDB, allowOtherEngines bool
	madeTables, madeLabel      bool // by this Open
}

func (db *database) exec(ctx context.Context, statement string) error {
	_, err := db.own.ExecContext(ctx, statement)
	return err
}

// Conflict leaves NOWAIT and WAIT to the application. On MariaDB they fail with the
// same error as a lock timeout.
func (db *database) Conflict(f sqlstore.Failure) bool {
	switch number(f.Err) {
	case lockWaitTimeout:
		return db.WaitedInFull(f) && !sqlstore.MySQL.LimitsItsWait(f.SQL)
	case deadlock, xaDeadlock, recordChanged:
		return true
	}
	return false
}

func among(marks []string) string { return " WHERE branch IN ('" + strings.Join(marks, "', '") + "')" }

// Marks reads and writes on one connection, so that no restart comes between.
func (db *database) Marks(ctx context.Context, marks []string, limit int) ([]string, error) {
	conn, err := db.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	query := "SELECT branch FROM " + db.marks
	if marks != nil {
		query += among(marks)
	}
	found, err := column(conn.QueryContext(ctx, fmt.Sprintf("%s LIMIT %d", query, limit)))
	if err != nil || len(found) == 0 {
		return nil, err
	}
	write := fmt.Sprintf("UPDATE %s SET syncs = syncs + 1 WHERE id = 1 AND label = X'%x'", db.labels, db.label)
	result, err := conn.ExecContext(ctx, write)
	if err != nil {
		return nil, err
	}
	if n, _ := result.RowsAffected(); n != 1 {
		return nil, sqlstore.ErrRelabelled
	}
	return found, nil
}

// Unmark forces lookups by key. With IN, even under FORCE INDEX, the server also
// locks neighbouring rows, and so waits for the marks of prepared branches.
func (db *database) Unmark(ctx context.Context, marks []string) error {
	keys := "SELECT _binary'" + strings.Join(marks, "' AS branch UNION ALL SELECT _binary'") + "' AS branch"
	return db.exec(ctx,
		"DELETE m FROM ("+keys+") k STRAIGHT_JOIN "+db.marks+" m FORCE INDEX (PRIMARY) ON m.branch = k.branch")
}

func identifier(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }

func column(rows *sql.Rows, err error) ([]string, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var values []string
	for rows.Next() {
		var value string
		if err := rows.Scan(&value); err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}
