package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// A branch's transaction starts in two steps, which mostly share a round trip.
//
// The first step begins it and bounds every wait, for this transaction only.
// tcp_user_timeout covers a client that freezes in the middle of a long result.
// The mark waits in a setting, where it is lost if the transaction is replaced.
//
// The second step takes the fence and the lock that tells the deadline. It is a
// query, which fixes the snapshot and the isolation level. So it is put off while
// the application runs SET and LOCK, which must be able to come before any query.
// A call that goes on to a query gets the fence first, unless that could change its meaning.
const (
	beginSQL = `BEGIN %s; SET LOCAL optcommit.branch = '%s'; SET LOCAL lock_timeout = %s;
		SET LOCAL idle_in_transaction_session_timeout = %[4]s; SET LOCAL tcp_user_timeout = %[4]s;`
	fenceSQL = `SELECT pg_catalog.current_setting('transaction_read_only')::bool, pg_catalog.pg_is_in_recovery(),
		pg_catalog.pg_advisory_xact_lock(%v), pg_catalog.pg_advisory_xact_lock_shared(` + deadlineClass + `,
			(extract(epoch FROM pg_catalog.clock_timestamp()) + %v::int8 / 1000.0 + 0.5)::int8::bit(32)::int4)`
)

// bothStepsSQL follows BEGIN, and can be cached.
var bothStepsSQL = fmt.Sprintf(fenceSQL, "$1", "$2") + `,
	pg_catalog.set_config('optcommit.branch', $3, true), pg_catalog.set_config('lock_timeout', $4, true),
	pg_catalog.set_config('idle_in_transaction_session_timeout', $5, true),
	pg_catalog.set_config('tcp_user_timeout', $5, true)`

// parseAllowance keeps a short LockTimeout from closing connections that are only slow.
const parseAllowance = 250 * time.Millisecond

// enter makes the transaction ready for a script.
func (s *session) enter(ctx context.Context, script sqlstore.Script) error {
	_, err := s.enterWith(ctx, sqlstore.Text{Script: script}, nil)
	return err
}

// enterWith is enter before a statement. If it returns results, it has sent the
// statement too, and they are the statement's.
func (s *session) enterWith(ctx context.Context, text sqlstore.Text, args []any) (pgx.BatchResults, error) {
	if text.Script.Has(sqlstore.End) {
		return nil, errEndedBySQL
	}
	s.changed = s.changed || text.Script.Has(sqlstore.SetSession)
	fence := !isPreamble(text.Script)
	switch {
	case s.fenced || s.begun && !fence:
		return nil, nil
	case s.begun:
		err := s.start(ctx, fence)
		s.leaveStandby(err) // Another connection would lack the application's settings.
		return nil, err
	}
	carry := fence && s.db.carryFirst && batchable(args)
	for attempt := int32(0); ; attempt++ {
		var results pgx.BatchResults
		var err error
		if carry {
			results, err = s.startWith(ctx, text.SQL, args)
		} else {
			err = s.start(ctx, fence)
		}
		s.leaveStandby(err)
		// After a restart of the server, the whole pool may be dead connections.
		if err == nil || !s.conn.Conn().IsClosed() || ctx.Err() != nil || attempt >= s.db.pool.Stat().MaxConns() {
			return results, err
		}
		s.conn.Release()
		if s.conn, err = s.db.acquire(ctx); err != nil {
			return nil, err
		}
		s.begun, carry = false, false // startWith may have given up on the statement
	}
}

// leaveStandby closes the connection if err, from before the fence, may mean that the
// server is a standby. One refuses SERIALIZABLE, READ WRITE and most forms of LOCK.
func (s *session) leaveStandby(err error) {
	if errors.Is(err, errStandby) || refusedByStandby(err) {
		hangUp(s.conn.Conn().PgConn())
	}
}

// isPreamble reports whether the fence waits. It must come before any
// savepoint, since a rollback to that would free it.
func isPreamble(script sqlstore.Script) bool {
	return script.PrecedesSnapshot() && !script.Has(sqlstore.Savepoint)
}

// start takes the first step unless that is done, and then the second if fence is set.
func (s *session) start(ctx context.Context, fence bool) error {
	var script string
	if !s.begun {
		script = fmt.Sprintf(beginSQL, s.mode, s.mark, s.db.lockTimeout(), s.idle)
	}
	if fence {
		script += fmt.Sprintf(fenceSQL, s.fence, s.millisecondsLeft())
	}
	r, err := exchange(ctx, s.conn.Conn().PgConn(), script)
	if s.begun = s.begun || err == nil; err != nil || !fence {
		return err
	}
	return s.entered(r.rows[0][0] == "t", r.rows[0][1] == "t")
}

// startWith takes both steps and sends a statement, in one round trip.
func (s *session) startWith(ctx context.Context, sql string, args []any) (pgx.BatchResults, error) {
	var batch pgx.Batch
	batch.Queue("BEGIN " + s.mode.String())
	batch.Queue(bothStepsSQL, s.fence, s.millisecondsLeft(), s.mark, s.db.lockTimeout(), s.idle)
	batch.Queue(sql, args...)

	// lock_timeout cannot bound one wait: pgx has the server parse an uncached statement
	// before it sends BEGIN, and parsing takes table locks. Giving up closes the connection.
	ctx, s.endBatch = context.WithCancel(ctx)
	timer := time.AfterFunc(s.db.LockTimeout+parseAllowance, s.endBatch)
	results := s.conn.Conn().SendBatch(ctx, &batch)
	timer.Stop()

	var readOnly, standby bool
	_, err := results.Exec()
	if err == nil {
		err = results.QueryRow().Scan(&readOnly, &standby, nil, nil, nil, nil, nil, nil)
	}
	if err == nil {
		err = s.entered(readOnly, standby)
	}
	if err != nil {
		_ = results.Close() // It can only repeat the error.
		if ctx.Err() != nil {
			hangUp(s.conn.Conn().PgConn()) // The pool's handler may have left it open.
		}
		return nil, err
	}
	return results, nil
}

func (s *session) entered(readOnly, standby bool) error {
	if standby {
		return errStandby
	}
	s.begun, s.fenced, s.readOnly = true, true, readOnly
	return nil
}

func (s *session) millisecondsLeft() int64 { return max(0, time.Until(s.overdue).Milliseconds()) }

func (db *database) lockTimeout() string { return sqlstore.RoundUp(db.LockTimeout, time.Millisecond) }

// batchable reports whether pgx runs a statement with these arguments the same
// way in a batch. One without any may be a whole script.
func batchable(args []any) bool {
	if len(args) == 0 {
		return false
	}
	switch args[0].(type) {
	case pgx.QueryExecMode, pgx.QueryRewriter, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
		return false
	}
	return true
}
