package dbserver

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

// StartPgBouncer starts a pooler in front of a PostgreSQL server. The pooler's URL
// leads to the server's first database. Settings are those of pgbouncer.ini.
func (s *Server) StartPgBouncer(ctx context.Context, settings Settings) (*Server, error) {
	program, ok := findProgram("pgbouncer", "/usr/sbin", "/opt/homebrew/bin")
	if !ok {
		return nil, fmt.Errorf("PgBouncer is %w: pgbouncer was not found (Debian package pgbouncer)", ErrNotInstalled)
	}
	e := s.engine
	e.name, e.defaults = "PgBouncer", Settings{
		"listen_addr": "127.0.0.1", "unix_socket_dir": "", "auth_type": "scram-sha-256", "auth_file": "users",
	}
	e.serve = func(dir string, port int, _ Settings) []string {
		// The port is chosen last, and PgBouncer takes settings only from a file.
		const script = `{ cat settings; echo "listen_port = $1"; } >pgbouncer.ini && exec "$0" "$2/pgbouncer.ini"`
		return []string{"/bin/sh", "-c", script, program, strconv.Itoa(port), dir}
	}
	pooler, err := newServer(s.kind, e, settings)
	if err != nil {
		return nil, err
	}
	pooler.password = s.password
	ini := fmt.Sprintf("[databases]\n* = host=127.0.0.1 port=%d\n[pgbouncer]\n", s.port)
	for name, value := range pooler.settings {
		ini += name + " = " + value + "\n"
	}
	users := fmt.Sprintf("%q %q\n", e.user, s.password)
	err = errors.Join(pooler.writeFile("settings", ini), pooler.writeFile("users", users))
	if err == nil {
		err = pooler.listen(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, pooler.Close())
	}
	return pooler, nil
}
