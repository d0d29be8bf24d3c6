package postgres

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// No timeout of PostgreSQL ends a session whose client stops in the middle of
// sending a statement or the rows of a COPY. So another session has to.

// deadlineClass is the first key of the shared advisory lock that each branch
// holds. The second key is the time at which it is overdue, in Unix seconds on
// the server's clock.
const deadlineClass = "1869640803" // "optc"

const advisoryLocks = `FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND granted
	AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`

// evictOverdue ends the overdue branches of this database user.
const evictOverdue = `SELECT pg_catalog.pg_terminate_backend(pid) ` + advisoryLocks + `
	AND objsubid = 2 AND classid = ` + deadlineClass + ` AND objid::int8 < extract(epoch FROM pg_catalog.now())
	AND pid IN (SELECT pid FROM pg_catalog.pg_stat_activity WHERE usename = session_user);`

// evictHolder is what follows SELECT or PERFORM to end the session that holds a fence.
func evictHolder(fence int64) string {
	return fmt.Sprintf(`pg_catalog.pg_terminate_backend(pid) %s
		AND objsubid = 1 AND mode = 'ExclusiveLock' AND (classid::int8 << 32 | objid::int8) = %d`, advisoryLocks, fence)
}

// watchers holds a connection for each branch that has run a COPY. There, a
// statement waits for the branch to end, and ends it when it is overdue. The
// statement runs on in the server if this process freezes.
type watchers struct {
	pool    *pgxpool.Pool
	ctx     context.Context // ends at close
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func newWatchers(ctx context.Context, application *pgxpool.Config) (*watchers, error) {
	size := application.MaxConns
	config := ownConfig(application)
	config.MaxConns, config.MinConns, config.MaxConnIdleTime = size, 0, time.Minute
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		cancel()
		return nil, err
	}
	return &watchers{pool: pool, ctx: ctx, cancel: cancel}, nil
}

// watch starts a watcher if the server has room for one. If not, the branch is
// left to evictOverdue in the scans of other processes.
func (s *session) watch(ctx context.Context) {
	if s.watched {
		return
	}
	s.watched = true
	w := s.db.watchers
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	conn, err := w.pool.Acquire(ctx)
	if err != nil {
		return
	}
	wait := fmt.Sprintf(`BEGIN PERFORM pg_catalog.pg_advisory_xact_lock_shared(%d);
		EXCEPTION WHEN lock_not_available THEN PERFORM %s; END`, s.fence, evictHolder(s.fence))
	script := fmt.Sprintf("%s%s SET LOCAL lock_timeout = %s; DO %s",
		ownSettings, s.db.asLogin, sqlstore.RoundUp(time.Until(s.overdue), time.Millisecond), literal(wait))
	if send(ctx, conn.Conn().PgConn(), script) != nil {
		conn.Release()
		return
	}
	w.running.Go(func() {
		defer conn.Release()
		_, _ = receive(w.ctx, conn.Conn().PgConn()) // Nobody waits for it.
	})
}

func (w *watchers) close() {
	w.cancel()
	w.pool.Close()
	w.running.Wait()
}
