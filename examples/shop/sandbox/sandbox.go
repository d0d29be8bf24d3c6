// Package sandbox starts the servers that the shop needs, on loopback and in temporary
// directories. A real application has no such code.
package sandbox

import (
	"context"
	"errors"
	"net"
	"net/url"
	"os"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/participantlib"
)

// Databases are a PostgreSQL and a MariaDB server, each with an empty database.
type Databases struct {
	PostgresURL, MySQLDSN string
	postgres, mariaDB     *dbserver.Server
}

// StartDatabases needs the servers' programs to be installed.
func StartDatabases(ctx context.Context) (*Databases, error) {
	postgres, err := dbserver.Start(ctx, dbserver.Postgres, nil)
	if err != nil {
		return nil, err
	}
	mariaDB, err := dbserver.Start(ctx, dbserver.MariaDB, nil)
	if err != nil {
		return nil, errors.Join(err, postgres.Close())
	}
	d := &Databases{PostgresURL: postgres.URL(), postgres: postgres, mariaDB: mariaDB}
	if d.MySQLDSN, err = DSN(mariaDB.URL()); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// DSN turns the URL of a throwaway MariaDB database into a data source name.
func DSN(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil {
		return "", err
	}
	return u.User.String() + "@tcp(" + u.Host + ")" + u.Path, nil
}

// Close deletes both.
func (d *Databases) Close() error { return errors.Join(d.postgres.Close(), d.mariaDB.Close()) }

// Cluster has one member, in this process.
type Cluster struct {
	Config participantlib.Config
	server *commitserver.Server
	dir    string
}

// StartCluster makes the certificates too.
func StartCluster(ctx context.Context) (*Cluster, error) {
	authority, err := certs.NewAuthority()
	if err != nil {
		return nil, err
	}
	member, err1 := authority.Issue(certs.RoleMember, 24*time.Hour, "m1")
	shop, err2 := authority.Issue(certs.RoleParticipant, 24*time.Hour, "orders", "stock")
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "shop-")
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	server, err := commitserver.Start(ctx, commitserver.Config{Name: "m1", Dir: dir, Identity: member, PacketConn: conn})
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return &Cluster{participantlib.Config{Members: []string{conn.LocalAddr().String()}, Identity: shop}, server, dir}, nil
}

// Close deletes it.
func (c *Cluster) Close() error { return errors.Join(c.server.Close(), os.RemoveAll(c.dir)) }
