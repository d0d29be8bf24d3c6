package dbserver

import (
	"database/sql/driver"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// engine is what differs between the makes of server.
type engine struct {
	name, user, query       string
	programs                string // PostgreSQL's directory of programs
	defaults                Settings
	crashSignal, stopSignal syscall.Signal
	// secret is the content of the file that gives the server its password.
	secret     func(password string) string
	initialise func(dir string) []string
	serve      func(dir string, port int, settings Settings) []string
	connector  func(s *Server) (driver.Connector, error)
}

func findEngine(kind Kind) (engine, error) {
	switch kind {
	case Postgres:
		return findPostgres()
	case MariaDB:
		return findMariaDB()
	}
	return engine{}, fmt.Errorf("unknown kind of database server %q", kind)
}

func findPostgres() (engine, error) {
	initdb, ok := findProgram("initdb",
		"/usr/lib/postgresql/*/bin", "/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql*/bin")
	if !ok {
		return engine{}, fmt.Errorf("PostgreSQL is %w: initdb was not found (Debian package postgresql)", ErrNotInstalled)
	}
	return engine{
		name: "PostgreSQL", user: "postgres", query: "sslmode=disable", programs: filepath.Dir(initdb),
		defaults: Settings{
			"max_connections":           "300",
			"max_prepared_transactions": "300",
			"shared_buffers":            "32MB",
		},
		crashSignal: syscall.SIGQUIT, stopSignal: syscall.SIGINT,
		secret: func(password string) string { return password + "\n" },
		initialise: func(dir string) []string {
			return []string{initdb, "-D", dir + "/data", "-U", "postgres", "-A", "scram-sha-256",
				"--pwfile", dir + "/secret", "--no-sync", "--no-locale", "-E", "UTF8"}
		},
		serve: func(dir string, port int, settings Settings) []string {
			server := filepath.Join(filepath.Dir(initdb), "postgres")
			return append([]string{server, "-D", dir + "/data", "-p", strconv.Itoa(port),
				"--listen_addresses=127.0.0.1", "--unix_socket_directories="}, flags(settings)...)
		},
		connector: func(s *Server) (driver.Connector, error) {
			config, err := pgx.ParseConfig(s.url("postgres"))
			if err != nil {
				return nil, err
			}
			config.DefaultQueryExecMode = pgx.QueryExecModeSimpleProtocol // which any pooler passes
			return stdlib.GetConnector(*config), nil
		},
	}, nil
}

func findMariaDB() (engine, error) {
	install, ok1 := findProgram("mariadb-install-db", "/usr/bin", "/opt/homebrew/bin")
	server, ok2 := findProgram("mariadbd", "/usr/sbin", "/usr/libexec", "/opt/homebrew/bin")
	if !ok1 || !ok2 {
		return engine{}, fmt.Errorf(
			"MariaDB is %w: mariadbd or mariadb-install-db was not found (Debian package mariadb-server)", ErrNotInstalled)
	}
	common := func(program, dir string) []string {
		return []string{program, "--no-defaults", "--datadir=" + dir + "/data", "--tmpdir=" + dir,
			"--innodb-log-file-size=16M", "--innodb-buffer-pool-size=32M"}
	}
	return engine{
		name: "MariaDB", user: "root",
		defaults:    Settings{"max_connections": "500", "character_set_server": "utf8mb4"},
		crashSignal: syscall.SIGKILL, stopSignal: syscall.SIGTERM,
		secret: func(password string) string {
			return fmt.Sprintf("ALTER USER root@localhost IDENTIFIED BY '%s', root@'127.0.0.1' IDENTIFIED BY '%[1]s';\n",
				password)
		},
		initialise: func(dir string) []string {
			return append(common(install, dir),
				"--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve")
		},
		serve: func(dir string, port int, settings Settings) []string {
			return slices.Concat(common(server, dir), []string{
				"--socket=socket", "--pid-file=" + dir + "/pid", "--init-file=" + dir + "/secret",
				"--bind-address=127.0.0.1", "--port=" + strconv.Itoa(port), "--skip-name-resolve",
			}, flags(settings))
		},
		connector: func(s *Server) (driver.Connector, error) {
			config := mysql.NewConfig()
			config.User, config.Passwd, config.Net, config.Addr = "root", s.password, "tcp", s.addr()
			config.Logger = &mysql.NopLogger{}
			return mysql.NewConnector(config)
		},
	}, nil
}

func flags(settings Settings) []string {
	var args []string
	for name, value := range settings {
		args = append(args, "--"+name+"="+value)
	}
	return args
}

// findProgram looks on PATH and then where packages put servers, which is
// outside an ordinary user's PATH. Of several versions it takes the last.
func findProgram(name string, patterns ...string) (string, bool) {
	var found []string
	if path, err := exec.LookPath(name); err == nil {
		found = append(found, path)
	}
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(filepath.Join(pattern, name))
		slices.Reverse(matches)
		found = append(found, matches...)
	}
	for _, path := range found {
		if path, err := filepath.EvalSymlinks(path); err == nil {
			return path, true
		}
	}
	return "", false
}
