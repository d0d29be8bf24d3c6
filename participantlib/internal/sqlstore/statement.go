package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

var (
	errOverlap     = errors.New("a branch runs one statement at a time: close the previous rows first")
	errClosed      = errors.New("the branch is closed")
	errInterrupted = errors.New("the transaction ended while a statement was running")
)

// Statement is the application's use of a session, from sending SQL until its
// results are closed. A rollback may come at any moment in between, so every
// touch of the connection goes through the statement. If it fails, the branch
// cannot commit until it has rolled back to an earlier savepoint: MySQL would
// otherwise commit the other statements without it.
type Statement[S Session] struct {
	work   *Work[S]
	text   Text
	began  time.Time
	cancel context.CancelFunc

	mu           sync.Mutex // held while the connection is touched; before Work.mu
	closeResults func() error
	ended        bool
	err          error
	own          error // what err wraps, if the statement failed by itself
}

// Text is the SQL of one call. The zero value is for a call that has none.
type Text struct {
	SQL    string
	Script Script
	routed bool // it comes through package sqldriver
}

// Text parses sql.
func (d Dialect) Text(sql string) Text { return Text{SQL: sql, Script: d.Parse(sql)} }

// Exec runs a statement whose results are consumed by the time send returns.
func (w *Work[S]) Exec(ctx context.Context, text Text, send func(context.Context, S) error) error {
	return w.Query(ctx, text, func(ctx context.Context, session S) (func() error, error) {
		return nil, send(ctx, session)
	}).End(nil)
}

// Query starts a statement. send returns the function that closes its results.
// If the statement cannot start, it is returned already ended, with the error.
func (w *Work[S]) Query(
	ctx context.Context, text Text, send func(context.Context, S) (closeResults func() error, err error),
) *Statement[S] {
	if err := w.branch.Enter(); err != nil {
		return Refused[S](err)
	}
	ctx, cancel := context.WithCancel(ctx)
	s := &Statement[S]{work: w, text: text, began: time.Now(), cancel: cancel}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := w.admit(s); err != nil {
		defer w.branch.Leave()
		cancel()
		return Refused[S](w.branch.Fail(err))
	}
	// If send panics, the statement stays running and the branch cannot commit.
	closeResults, err := send(ctx, w.session)
	if err != nil {
		s.endLocked(err)
		return s
	}
	s.closeResults = closeResults
	return s
}

// Refused returns a statement that has ended with err before it was sent.
func Refused[S Session](err error) *Statement[S] { return &Statement[S]{ended: true, err: err} }

func (w *Work[S]) admit(s *Statement[S]) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.closed:
		return errClosed
	case w.running != nil:
		return errOverlap
	case !s.text.routed:
		if err := w.state.AdmitDirect(s.text.SQL); err != nil {
			return err
		}
	}
	w.running = s
	return nil
}

// Step runs read on the open results. An error from it ends the statement. Once
// the statement has ended, read is not run and Step returns [Statement.Err].
func (s *Statement[S]) Step(read func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		if err := read(); err != nil {
			s.endLocked(err)
		}
	}
	return s.err
}

// Err returns the error with which the statement ended, if it has.
func (s *Statement[S]) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// End closes the results, unless that was done, and returns [Statement.Err].
func (s *Statement[S]) End(err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.ended {
		s.endLocked(err)
	}
	return s.err
}

// bare takes an error that the statement has returned, and leaves out the abort that it caused.
func (s *Statement[S]) bare(err error) error {
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.own, err)
}

func (s *Statement[S]) interrupt() {
	s.cancel() // Both drivers drop the connection, which unblocks the holder of mu.
	_ = s.End(errInterrupted)
}

func (s *Statement[S]) endLocked(err error) {
	w := s.work
	defer w.branch.Leave()
	defer s.cancel()
	s.ended = true
	if s.closeResults != nil {
		if closeErr := s.closeResults(); err == nil {
			err = closeErr
		}
	}
	if err != nil && !w.isClosed() {
		s.own = err
	}
	lost := w.session.Lost(err)
	s.err = cmp.Or(err, lost)
	failure := w.classify(Failure{s.err, s.text.SQL, time.Since(s.began)})
	if cause := w.settle(s.text.Script, failure, lost != nil); cause != nil {
		s.err = w.branch.Fail(cause)
	}
}

// settle frees the session for the next statement. It returns a reason to abort
// if the branch can no longer commit, whatever the application does next. A conflict
// is one even under a savepoint: a service that only reported it would get no retry.
func (w *Work[S]) settle(script Script, failure error, lost bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = nil
	if failure == nil {
		w.savepoints.succeeded(script)
	} else {
		w.savepoints.failed(script, failure)
	}
	switch {
	case failure != nil && (lost || w.closed || errors.Is(failure, participantlib.ErrConflict)):
		return failure
	case w.savepoints.doomed():
		return w.savepoints.failure
	}
	return nil
}
