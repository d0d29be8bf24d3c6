package dbserver

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
)

// StartStandby copies a PostgreSQL server, and starts the copy as its synchronous
// standby. From then on, s waits for the copy at each commit.
func (s *Server) StartStandby(ctx context.Context) (*Server, error) {
	standby, err := newServer(s.kind, s.engine, s.settings)
	if err != nil {
		return nil, err
	}
	standby.password = s.password
	if err := standby.copyFrom(ctx, s); err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

func (s *Server) copyFrom(ctx context.Context, primary *Server) error {
	backup := command(ctx, s.dir, []string{
		filepath.Join(s.engine.programs, "pg_basebackup"), "-D", s.dir + "/data", "--checkpoint=fast", "--no-sync",
		"--write-recovery-conf", "-h", "127.0.0.1", "-p", strconv.Itoa(primary.port), "-U", s.engine.user,
	})
	backup.Env = append(backup.Env, "PGPASSWORD="+s.password)
	if out, err := backup.CombinedOutput(); err != nil {
		return fmt.Errorf("copy %s: %w\n%s", s.engine.name, err, out)
	}
	if err := s.listen(ctx); err != nil {
		return err
	}
	for _, statement := range []string{"ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"} {
		if err := primary.exec(ctx, statement); err != nil {
			return err
		}
	}
	return primary.await(ctx, "SELECT 1 / count(*) FROM pg_stat_replication WHERE sync_state = 'sync'")
}

// Promote makes a standby a primary, which has no standby of its own.
func (s *Server) Promote(ctx context.Context) error {
	return s.exec(ctx, "SELECT 1 / pg_promote()::int")
}

// Demote restarts a PostgreSQL primary as a standby that follows no server.
func (s *Server) Demote(ctx context.Context) error {
	s.Stop()
	if err := s.writeFile("data/standby.signal", ""); err != nil {
		return err
	}
	return s.Restart(ctx)
}
