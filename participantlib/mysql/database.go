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
	recordChanged   = 1020
	unknownThread   = 1094
	lockWaitTimeout = 1205
	deadlock        = 1213
	unknownXID      = 1397
	xaRolledBack    = 1402
	xaDeadlock      = 1614
	lockNoWait      = 3572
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
	labels, marks string // quoted table names
	setIsolation  string
	label         string
}

func (db *database) exec(ctx context.Context, statement string) error {
	_, err := db.own.ExecContext(ctx, statement)
	return err
}

func (db *database) Conflict(err error) bool {
	switch number(err) {
	case lockWaitTimeout, lockNoWait, deadlock, xaDeadlock, recordChanged:
		return true
	}
	return false
}

func (db *database) Label(ctx context.Context, proposed string) (string, error) {
	// The update makes a label durable that a sibling wrote a moment ago.
	err := db.exec(ctx, fmt.Sprintf("INSERT INTO %s (id, format, label) VALUES (1, %d, X'%x') ON DUPLICATE KEY UPDATE syncs = syncs + 1",
		db.labels, sqlstore.Format, proposed))
	if err != nil {
		return "", err
	}
	var format int
	if err := db.own.QueryRowContext(ctx, "SELECT format, label FROM "+db.labels+" WHERE id = 1").Scan(&format, &db.label); err != nil {
		return "", err
	}
	return db.label, sqlstore.CheckFormat(db.labels, format)
}

func among(marks []string) string { return " WHERE branch IN ('" + strings.Join(marks, "', '") + "')" }

// Marks reads and writes on one connection, so that no restart comes between.
func (db *database) Marks(ctx context.Context, marks []string, limit int) ([]string, error) {
	conn, err := db.own.Conn(ctx)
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
	result, err := conn.ExecContext(ctx, fmt.Sprintf("UPDATE %s SET syncs = syncs + 1 WHERE id = 1 AND label = X'%x'", db.labels, db.label))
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
	return db.exec(ctx, "DELETE m FROM ("+keys+") k STRAIGHT_JOIN "+db.marks+" m FORCE INDEX (PRIMARY) ON m.branch = k.branch")
}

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
