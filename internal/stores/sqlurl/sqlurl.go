// Package sqlurl opens the PostgreSQL or the MySQL adapter from a database URL,
// behind one small interface, for programs that serve either.
package sqlurl

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// Database is a pool of connections to one database.
type Database struct {
	// SQL runs statements outside the cluster's transactions. It draws on the
	// same pool as the branches.
	SQL *sql.DB
	// Postgres is that pool for PostgreSQL, and nil for MySQL.
	Postgres *pgxpool.Pool
	// MySQL is that pool's configuration for MySQL, and nil for PostgreSQL.
	MySQL *mysql.Config

	address string
}

// PoolOptions adjust [New].
type PoolOptions struct {
	// Password, if not empty, replaces the one in the URL.
	Password string
	// MaxConns bounds the pool. The default is 16.
	MaxConns int32
}

// New makes a pool without connecting yet. The URL has one of these forms, with
// the options of pgx or of go-sql-driver/mysql. No error quotes the password.
//
//	postgres://user:password@host:port/database?sslmode=verify-full
//	mysql://user:password@host:port/database?tls=true
//	mysql://user@/database?socket=/run/mysqld/mysqld.sock
func New(rawURL string, o PoolOptions) (*Database, error) {
	if o.MaxConns <= 0 {
		o.MaxConns = 16
	}
	scheme, rest, _ := strings.Cut(strings.TrimSpace(rawURL), "://")
	// With a raw "/", "?" or "#" in it, a part of the password would pass for a
	// host or a database, and be logged.
	if end := strings.IndexAny(rest, "/?#"); end >= 0 && strings.Contains(rest[end:], "@") {
		return nil, errMalformed
	}
	switch strings.ToLower(scheme) {
	case "postgres", "postgresql":
		return newPostgres("postgres://"+rest, o)
	case "mysql", "mariadb":
		return newMySQL("mysql://"+rest, o)
	}
	return nil, errors.New("a database URL must start with postgres:// or mysql://")
}

var errMalformed = errors.New("the database URL is malformed: " +
	"want SCHEME://USER:PASSWORD@HOST:PORT/DATABASE?OPTION=VALUE, " +
	"with options that the driver knows, and with characters such as @ / ? # % percent-encoded")

func newPostgres(rawURL string, o PoolOptions) (*Database, error) {
	config, err := pgxpool.ParseConfig(rawURL)
	if err != nil {
		if _, urlErr := url.Parse(rawURL); urlErr != nil || errors.Unwrap(err) == nil {
			return nil, errMalformed
		}
		return nil, fmt.Errorf("database URL: %w", errors.Unwrap(err)) // The outer error quotes the URL.
	}
	c := config.ConnConfig
	if o.Password != "" {
		c.Password = o.Password
	}
	config.MaxConns = o.MaxConns
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	address := "postgres://" + net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))) + "/" + c.Database
	return &Database{SQL: stdlib.OpenDBFromPool(pool), Postgres: pool, address: address}, nil
}

func newMySQL(rawURL string, o PoolOptions) (*Database, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, errMalformed
	}
	options, err := url.ParseQuery(u.RawQuery)
	if err != nil || options.Has("password") {
		return nil, errMalformed
	}
	name := strings.Trim(u.Path, "/")
	if name == "" {
		return nil, errors.New("the database URL names no database: want mysql://USER@HOST:PORT/DATABASE")
	}
	network, addr := "tcp", u.Host
	if u.Port() == "" && u.Hostname() != "" {
		addr = net.JoinHostPort(u.Hostname(), "3306")
	}
	if options.Has("socket") {
		network, addr = "unix", options.Get("socket")
		options.Del("socket")
	}
	// The driver reads some values, such as a list of charsets, without unescaping.
	query := strings.ReplaceAll(options.Encode(), "%2C", ",")
	config, err := mysql.ParseDSN(network + "(" + addr + ")/?" + query)
	if err != nil {
		return nil, fmt.Errorf("database URL: %w", err)
	}
	config.DBName, config.User, config.Logger = name, u.User.Username(), &mysql.NopLogger{}
	if config.Passwd = o.Password; o.Password == "" {
		config.Passwd, _ = u.User.Password()
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, fmt.Errorf("database URL: %w", err)
	}
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(int(o.MaxConns))
	db.SetMaxIdleConns(int(o.MaxConns))
	return &Database{SQL: db, MySQL: config, address: "mysql://" + config.Addr + "/" + name}, nil
}

// String names the database without its credentials.
func (d *Database) String() string { return d.address }

// Rebind rewrites every "?" in query as this database's placeholder.
func (d *Database) Rebind(query string) string {
	if d.Postgres == nil {
		return query
	}
	parts := strings.Split(query, "?")
	for i := 1; i < len(parts); i++ {
		parts[i] = "$" + strconv.Itoa(i) + parts[i]
	}
	return strings.Join(parts, "")
}

// Close closes the pool. Close its stores first.
func (d *Database) Close() error {
	err := d.SQL.Close()
	if d.Postgres != nil {
		d.Postgres.Close()
	}
	return err
}
