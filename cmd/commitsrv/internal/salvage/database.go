package salvage

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
)

// detachGrace is as in package mysql: just after a session has gone, MariaDB can report
// success for an XA COMMIT that does nothing.
const detachGrace = time.Second

// database is a PostgreSQL or MySQL store in format 1, as docs/databases.md describes it.
// What goes into its SQL unquoted is a checked prefix, a checked name, or hexadecimal.
type database struct {
	*sqlurl.Database
	prefix   string // of its tables
	detached bool   // the prepared branches have been without sessions for detachGrace
}

func branchPrefix(participant string) string { return "optcommit1:" + participant + ":" }

func (db *database) label(ctx context.Context) (label string, err error) {
	if labelled, err := db.Labelled(ctx, db.prefix); err != nil || !labelled {
		return "", err
	}
	replica, format := "CONCAT(@@read_only) NOT IN ('0', 'OFF')", 0
	if db.Postgres != nil {
		replica = "pg_is_in_recovery()"
	}
	var readOnly bool
	err = db.SQL.QueryRowContext(ctx, "SELECT format, label, "+replica+" FROM "+db.prefix+"label").
		Scan(&format, &label, &readOnly)
	switch {
	case err == nil && format != 1:
		err = fmt.Errorf("its tables have format %d, and this program reads only format 1", format)
	case err == nil && readOnly:
		err = errors.New("the server is read-only, and may be a replica that lags: name the primary")
	}
	return label, err
}

// branchesIn passes over what other software has named.
func branchesIn(names []string, prefix string) (branches []Subject) {
	slices.Sort(names)
	for _, name := range names {
		if s, err := ParseSubject(strings.TrimPrefix(name, prefix)); err == nil && s.IsBranch && name == prefix+s.String() {
			branches = append(branches, s)
		}
	}
	return branches
}

func (db *database) prepared(ctx context.Context, participant string) (branches []Branch, err error) {
	names, err := db.Prepared(ctx)
	for _, s := range branchesIn(names, branchPrefix(participant)) {
		branches = append(branches, Branch{Subject: s})
	}
	return branches, err
}

// marks reads only committed rows, whatever the server's default: a prepared branch has a mark too.
func (db *database) marks(ctx context.Context) ([]Subject, error) {
	tx, err := db.SQL.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return nil, err
	}
	defer func() { _ = tx.Rollback() }()                                       // it has only read
	rows, err := tx.QueryContext(ctx, "SELECT branch FROM "+db.prefix+"marks") //nolint:gosec // See database.
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var names []string
	for rows.Next() {
		var name string
		if err := rows.Scan(&name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return branchesIn(names, ""), rows.Err()
}

func (db *database) exec(ctx context.Context, format string, args ...any) error {
	_, err := db.SQL.ExecContext(ctx, fmt.Sprintf(format, args...))
	return err
}

func (db *database) finish(ctx context.Context, participant string, s Subject, commit bool) error {
	name, verb := branchPrefix(participant)+s.String(), "ROLLBACK"
	if commit {
		verb = "COMMIT"
	}
	if db.Postgres != nil {
		return db.exec(ctx, "%s PREPARED '%s'", verb, name)
	}
	if err := db.awaitDetached(ctx, participant, s.Txn.Cluster()); err != nil {
		return err
	}
	if err := db.exec(ctx, "XA %s X'%x', X'%x'", verb, name[:64], name[64:]); err != nil {
		return err
	}
	return db.exec(ctx, "SELECT 1 FROM %smarks WHERE branch = '%s' FOR UPDATE NOWAIT", db.prefix, s) // InnoDB has let go
}

// awaitDetached waits until no MySQL session holds one of a cluster's branches.
func (db *database) awaitDetached(ctx context.Context, participant string, cluster uint64) error {
	if db.detached {
		return nil
	}
	branches, err := db.prepared(ctx, participant)
	if err != nil {
		return err
	}
	for _, b := range branches {
		query := fmt.Sprintf("SELECT IS_USED_LOCK('optcommit:%016x') IS NOT NULL", b.Nonce)
		for held := b.Txn.Cluster() == cluster; held; {
			if err := db.SQL.QueryRowContext(ctx, query).Scan(&held); err != nil {
				return err
			} else if held && !wait.Sleep(ctx, detachGrace/4) {
				return fmt.Errorf("a session still holds branch %s: stop the application, or end that session", b.Subject)
			}
		}
	}
	db.detached = wait.Sleep(ctx, detachGrace)
	return ctx.Err()
}

// flush commits a write, which carries the earlier ones to the disk with it.
func (db *database) flush(ctx context.Context) error {
	return db.exec(ctx, "UPDATE %slabel SET syncs = syncs + 1 WHERE id = 1", db.prefix)
}

// move deletes the old marks, which no participant would ever clear.
func (db *database) move(ctx context.Context, from, to txn.Label) error {
	if err := db.exec(ctx, "DELETE FROM %smarks WHERE branch LIKE '%016x%%'", db.prefix, from.Cluster); err != nil {
		return err
	}
	if err := db.exec(ctx, "UPDATE %slabel SET label = '%s' WHERE label = '%s'", db.prefix, to, from); err != nil {
		return err
	}
	label, err := db.label(ctx)
	if err == nil && label != to.String() {
		err = fmt.Errorf("its label has changed meanwhile, to %.100q", label)
	}
	return err
}

func (db *database) close() error { return db.Close() }
