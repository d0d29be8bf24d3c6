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
		return badConnector{errors.New("the data source name is not of the form " +
			"user:password@tcp(host:port)/database?option=value")}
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
