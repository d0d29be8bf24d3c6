// Package dbtest gives tests real database servers. A test is skipped if the
// server is not installed, and fails instead when CI=true. Under -short it is
// always skipped.
package dbtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/optcommit/optcommit/internal/test/dbserver"
)

// Start starts a server that the test may crash, and removes it afterwards.
func Start(t testing.TB, kind dbserver.Kind, settings dbserver.Settings) *dbserver.Server {
	t.Helper()
	skipIfShort(t)
	s, err := dbserver.Start(t.Context(), kind, settings)
	return own(t, s, err)
}

// Standby starts a synchronous standby of a PostgreSQL server.
func Standby(t testing.TB, primary *dbserver.Server) *dbserver.Server {
	t.Helper()
	s, err := primary.StartStandby(t.Context())
	return own(t, s, err)
}

// PgBouncer starts a pooler in front of a PostgreSQL server.
func PgBouncer(t testing.TB, server *dbserver.Server, settings dbserver.Settings) *dbserver.Server {
	t.Helper()
	s, err := server.StartPgBouncer(t.Context(), settings)
	return own(t, s, err)
}

// Need skips or fails a test that starts a server by other means, as Start would.
func Need(t testing.TB, kind dbserver.Kind) {
	t.Helper()
	skipIfShort(t)
	check(t, dbserver.Installed(kind))
}

func skipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a database server")
	}
}

// own removes a server when the test ends.
func own(t testing.TB, s *dbserver.Server, err error) *dbserver.Server {
	t.Helper()
	check(t, err)
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

var shared = map[dbserver.Kind]*sharedServer{dbserver.Postgres: {}, dbserver.MariaDB: {}}

type sharedServer struct {
	once   sync.Once
	server *dbserver.Server
	err    error
}

// Database returns the URL of an empty database on a server that all tests of
// the package share. The package's TestMain should call [Main].
func Database(t testing.TB, kind dbserver.Kind) string {
	t.Helper()
	skipIfShort(t)
	s := shared[kind]
	s.once.Do(func() { s.server, s.err = dbserver.Start(context.Background(), kind, nil) })
	check(t, s.err)
	url, err := s.server.NewDatabase(t.Context())
	check(t, err)
	return url
}

// Main runs the tests, removes the shared servers and returns the exit code.
func Main(m *testing.M) int {
	code := m.Run()
	for _, s := range shared {
		if s.server == nil {
			continue
		}
		if err := s.server.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	return code
}

func check(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, dbserver.ErrNotInstalled) && os.Getenv("CI") != "true" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
}
