package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// pingTimeout is how soon an own connection is replaced if it was cut without notice while idle.
const pingTimeout = 2 * time.Second

var errReadOnly = errors.New("read_only is on: connect to the primary")

// ownConnector keeps the application's defaults from breaking recovery, which
// needs autocommit to finish branches, and must take no gap locks among marks.
// It also hides any Close method: the connector is the application's.
type ownConnector struct{ driver.Connector }

func (c ownConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	execer, ok := conn.(driver.ExecerContext)
	if !ok {
		return nil, errors.Join(errors.New("the connector must come from github.com/go-sql-driver/mysql"), conn.Close())
	}
	for _, statement := range []string{
		"SET SESSION autocommit = 1, innodb_lock_wait_timeout = 2, lock_wait_timeout = 5",
		"SET SESSION sql_select_limit = 18446744073709551615, sql_safe_updates = 0, sql_big_selects = 1",
		"SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', completion_type = 0",
		"SET NAMES utf8mb4 /*M! , max_statement_time = 0 */",
		"SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE",
	} {
		if _, err := execer.ExecContext(ctx, statement, nil); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}

// connect returns an own connection that works, and that leads to a primary. A
// server can become a replica without closing its connections.
func (db *database) connect(ctx context.Context) (*sql.Conn, error) {
	for attempt := 0; ; attempt++ {
		conn, err := db.own.Conn(ctx)
		if err != nil {
			return nil, err
		}
		if err = checkPrimary(ctx, conn); err == nil {
			return conn, nil
		}
		discard(conn)
		if attempt == sqlstore.OwnConnections || ctx.Err() != nil {
			return nil, err
		}
	}
}

func checkPrimary(ctx context.Context, conn *sql.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	var readOnly string
	if err := conn.QueryRowContext(ctx, "SELECT @@read_only").Scan(&readOnly); err != nil {
		return err
	}
	if readOnly != "0" && readOnly != "OFF" {
		return errReadOnly
	}
	return nil
}
