package mysql

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/go-sql-driver/mysql"
)

// DSN returns a connector for a data source name, such as
// "user:password@tcp(host:3306)/database". [Open] reports a malformed one.
func DSN(dsn string) driver.Connector {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		// The driver's message can quote a part of the password.
		return badConnector{errors.New("the data source name is not of the form user:password@tcp(host:port)/database?option=value")}
	}
	config.Logger = &mysql.NopLogger{}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return badConnector{err}
	}
	return connector
}

type badConnector struct{ err error }

func (c badConnector) Connect(context.Context) (driver.Conn, error) { return nil, c.err }
func (c badConnector) Driver() driver.Driver                        { return mysql.MySQLDriver{} }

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
		"SET SESSION sql_select_limit = 18446744073709551615, sql_safe_updates = 0",
		"SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
	} {
		if _, err := execer.ExecContext(ctx, statement, nil); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}
