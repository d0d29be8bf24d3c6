// Package dbserver runs throwaway PostgreSQL and MariaDB servers on loopback,
// from installed binaries, for tests and fault runs.
//
// A server lives in a temporary directory, syncs its log as in production and
// is guarded by a random password. Under root it runs as nobody. If the program
// that started it dies without calling Close, a watchdog ends the server and
// removes the directory.
package dbserver

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Kind is a make of server. Its value is the scheme of the server's URLs.
type Kind string

// The servers that can be started.
const (
	Postgres Kind = "postgres"
	MariaDB  Kind = "mysql"
)

// ErrNotInstalled says that a server's binaries were not found.
var ErrNotInstalled = errors.New("not installed")

var errExited = errors.New("the server exited")

const startTimeout = 2 * time.Minute

// Settings are server settings by name. They override this package's own.
type Settings map[string]string

// Server is one database server. Its methods may be called concurrently.
type Server struct {
	kind      Kind
	engine    engine
	dir       string
	port      int
	password  string
	settings  Settings
	watchdog  *watchdog
	databases atomic.Int64

	mu      sync.Mutex
	process *process // nil while the server is down
	closed  bool
}

// Installed returns an error that wraps [ErrNotInstalled] if Start would.
func Installed(kind Kind) error {
	_, err := findEngine(kind)
	return err
}

// Start makes a new server, and returns once it accepts connections.
func Start(ctx context.Context, kind Kind, settings Settings) (*Server, error) {
	e, err := findEngine(kind)
	if err != nil {
		return nil, err
	}
	s, err := newServer(kind, e, settings)
	if err != nil {
		return nil, err
	}
	if err := s.create(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// newServer makes the directory of a server that has yet to run.
func newServer(kind Kind, e engine, settings Settings) (*Server, error) {
	dir, err := makeDir()
	if err != nil {
		return nil, err
	}
	dog, err := startWatchdog(dir, e.crashSignal)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	s := &Server{kind: kind, engine: e, dir: dir, password: rand.Text(), settings: maps.Clone(e.defaults), watchdog: dog}
	maps.Copy(s.settings, settings)
	return s, nil
}

func (s *Server) create(ctx context.Context) error {
	if err := s.writeFile("secret", s.engine.secret(s.password)); err != nil {
		return err
	}
	if out, err := command(ctx, s.dir, s.engine.initialise(s.dir)).CombinedOutput(); err != nil {
		return fmt.Errorf("initialise %s: %w\n%s", s.engine.name, err, out)
	}
	if err := s.listen(ctx); err != nil {
		return err
	}
	return s.exec(ctx, "CREATE DATABASE main")
}

// listen starts the server for the first time. Another program can take the port
// before the server has bound it.
func (s *Server) listen(ctx context.Context) (err error) {
	for attempt := 1; ; attempt++ {
		if s.port, err = freePort(); err != nil {
			return err
		}
		if err = s.Restart(ctx); !errors.Is(err, errExited) || attempt == 3 {
			return err
		}
	}
}

// freePort looks below the ephemeral range, so that no outgoing connection
// takes the port while the server is down.
func freePort() (int, error) {
	var err error
	for range 100 {
		port := 15000 + mathrand.IntN(15000)
		var l net.Listener
		if l, err = net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			return port, l.Close()
		}
	}
	return 0, fmt.Errorf("find a free port: %w", err)
}

// URL names the server's first database, with the superuser and its password.
// It stays the same across restarts.
func (s *Server) URL() string { return s.url("main") }

// NewDatabase creates another empty database and returns its URL.
func (s *Server) NewDatabase(ctx context.Context) (string, error) {
	name := fmt.Sprintf("db%d", s.databases.Add(1))
	return s.url(name), s.exec(ctx, "CREATE DATABASE "+name)
}

func (s *Server) addr() string { return "127.0.0.1:" + strconv.Itoa(s.port) }

func (s *Server) url(database string) string {
	u := url.URL{
		Scheme:   string(s.kind),
		User:     url.UserPassword(s.engine.user, s.password),
		Host:     s.addr(),
		Path:     "/" + database,
		RawQuery: s.engine.query,
	}
	return u.String()
}

func (s *Server) exec(ctx context.Context, statement string) error {
	connector, err := s.engine.connector(s)
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	_, err = db.ExecContext(ctx, statement)
	return err
}

// Crash ends the server at once. It loses its buffers, but not what it has
// handed to the operating system.
func (s *Server) Crash() { s.end(s.engine.crashSignal) }

// Stop shuts the server down cleanly and keeps its data.
func (s *Server) Stop() { s.end(s.engine.stopSignal) }

func (s *Server) end(signal os.Signal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(signal)
}

func (s *Server) endLocked(signal os.Signal) {
	if s.process != nil {
		s.process.end(signal)
		s.process = nil
		s.watchdog.watch(nil)
	}
}

// Restart starts the server after Crash or Stop, and returns once it accepts
// connections. A running server is stopped first.
func (s *Server) Restart(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("database server is closed")
	}
	s.endLocked(s.engine.stopSignal)

	log := filepath.Join(s.dir, "log")
	p, err := startProcess(s.dir, log, s.engine.serve(s.dir, s.port, s.settings))
	if err != nil {
		return fmt.Errorf("start %s: %w", s.engine.name, err)
	}
	s.process = p
	s.watchdog.watch(p)
	if err := s.await(ctx, "SELECT 1"); err != nil {
		s.endLocked(s.engine.crashSignal)
		out, _ := os.ReadFile(log)
		return fmt.Errorf("start %s: %w\n%s", s.engine.name, err, out[max(0, len(out)-2000):])
	}
	return nil
}

// await runs a statement until it succeeds.
func (s *Server) await(ctx context.Context, statement string) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		err := s.exec(ctx, statement)
		if err == nil {
			return nil
		}
		select {
		case <-s.process.done:
			return errExited
		case <-ctx.Done():
			return errors.Join(ctx.Err(), err)
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// Close ends the server and removes its files.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	s.endLocked(s.engine.crashSignal)
	return s.watchdog.close()
}
