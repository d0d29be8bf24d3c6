package participantlib

import (
	"errors"

	"github.com/optcommit/optcommit/locks"
)

// LockTxn returns the branch's transaction and its age, for [locks.Table.Begin].
func (b *Branch) LockTxn() locks.Txn { return locks.Txn{Started: b.Started(), ID: b.id.Txn.String()} }

// Do runs a piece of the application's work between Enter and Leave, and returns the
// error to give the application. If work's error matches [ErrConflict], [ErrLenderAborted]
// or [locks.ErrSameTransaction], Do fails the branch. Any other error leaves it open, and is
// returned as it is, unless the branch has closed meanwhile: Do then says why.
func (b *Branch) Do(work func() error) error {
	if err := b.Enter(); err != nil {
		return err
	}
	err := work()
	b.Leave()
	if err == nil {
		return nil
	}
	if reasonFor(err) != ReasonRefused || errors.Is(err, locks.ErrSameTransaction) {
		return b.Fail(err)
	}
	if why := b.Enter(); why != nil {
		return why
	}
	b.Leave()
	return err
}
