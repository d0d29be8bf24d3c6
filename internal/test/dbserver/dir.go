package dbserver

import (
	"os"
	"path/filepath"
)

// makeDir makes a directory that the server's user can reach.
func makeDir() (string, error) {
	parent := os.TempDir()
	if os.Geteuid() == 0 && !reachable(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "optcommit-db-")
	if err != nil {
		return "", err
	}
	if err := disown(dir); err != nil {
		_ = os.Remove(dir)
		return "", err
	}
	return dir, nil
}

func reachable(dir string) bool {
	for {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return false
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			return true
		}
		dir = parent
	}
}

// nobody is the user and group of a server started by root, which PostgreSQL
// refuses to run as.
const nobody = 65534

func disown(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, nobody, nobody)
}

// writeFile makes a file in the server's directory that the server can read.
func (s *Server) writeFile(name, content string) error {
	path := filepath.Join(s.dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		return err
	}
	return disown(path)
}
