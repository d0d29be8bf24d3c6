package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// detachGrace is how long a branch is left alone after its session was seen to
// be gone. MariaDB offers a disconnected session's branch to others, and frees
// its user locks, a moment before InnoDB lets go of it. An XA COMMIT in that
// moment reports success and commits nothing, and the branch then keeps its row
// locks, unlisted, until the server restarts.
const detachGrace = time.Second

// gtridLength is where a branch's name is split into the two parts of an XID.
const gtridLength = 64

// xid is in hexadecimal, which the session's character set cannot change.
func xid(name string) string {
	return fmt.Sprintf("X'%x', X'%x'", name[:gtridLength], name[gtridLength:])
}

// fence is the quoted name of a branch's user lock. A name ends with the nonce.
func fence(name string) string { return "'optcommit:" + name[len(name)-16:] + "'" }

// recoverXA lists the prepared transactions that carry this participant's name.
func (db *database) recoverXA(ctx context.Context, conn *sql.Conn) ([]string, error) {
	rows, err := conn.QueryContext(ctx, "XA RECOVER")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var names []string
	for rows.Next() {
		var format, gtrid, bqual int64
		var name string
		if err := rows.Scan(&format, &gtrid, &bqual, &name); err != nil {
			return nil, err
		}
		if gtrid == gtridLength && db.IsName(name) {
			names = append(names, name)
		}
	}
	return names, rows.Err()
}

// Prepared also starts the grace period of branches that have lost their session,
// so that it is over by the time their outcome is known.
func (db *database) Prepared(ctx context.Context) ([]string, error) {
	conn, err := db.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	names, err := db.recoverXA(ctx, conn)
	if err != nil {
		return nil, err
	}
	lingering, hidden := db.orphans.scanned(names)
	for chunk := range slices.Chunk(lingering, 100) {
		held, err := fencesHeld(ctx, conn, chunk...)
		if err != nil {
			return nil, err
		}
		for i, name := range chunk {
			db.orphans.observe(name, held[i])
		}
	}
	return append(names, hidden...), nil
}

// fencesHeld reports for each branch whether a session holds its fence.
func fencesHeld(ctx context.Context, conn *sql.Conn, names ...string) ([]bool, error) {
	held, columns, dest := make([]bool, len(names)), make([]string, len(names)), make([]any, len(names))
	for i, name := range names {
		columns[i], dest[i] = "IS_USED_LOCK("+fence(name)+") IS NOT NULL", &held[i]
	}
	return held, conn.QueryRowContext(ctx, "SELECT "+strings.Join(columns, ", ")).Scan(dest...)
}

func finishSQL(name string, commit bool) string {
	if commit {
		return "XA COMMIT " + xid(name)
	}
	return "XA ROLLBACK " + xid(name)
}

func (db *database) Finish(ctx context.Context, id participantlib.BranchID, commit bool) error {
	conn, err := db.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	name := db.Name(id)
	// The fence is read first: once it is free, no prepare can land after the list.
	held, err := fencesHeld(ctx, conn, name)
	if err != nil {
		return err
	}
	names, err := db.recoverXA(ctx, conn)
	if err != nil {
		return err
	}
	if !slices.Contains(names, name) {
		if held[0] && !commit {
			return sqlstore.ErrHeld
		}
		return db.verifyFinished(ctx, conn, id)
	}

	if db.orphans.observe(name, held[0]) < detachGrace {
		return sqlstore.ErrHeld
	}
	switch _, err := conn.ExecContext(ctx, finishSQL(name, commit)); {
	case number(err) == unknownXID:
		return sqlstore.ErrHeld // A sibling is finishing it.
	case err != nil && (commit || number(err) != xaRolledBack):
		return err
	}
	return db.verifyFinished(ctx, conn, id)
}

// verifyFinished makes sure that InnoDB has let go of a branch that the server
// does not list. Until it has, the branch's mark is locked.
func (db *database) verifyFinished(ctx context.Context, conn *sql.Conn, id participantlib.BranchID) error {
	name := db.Name(id)
	_, err := conn.ExecContext(ctx, "SELECT 1 FROM "+db.marks+" WHERE branch = '"+sqlstore.Mark(id)+"' FOR UPDATE NOWAIT")
	if n := number(err); n == lockWaitTimeout || n == lockNoWait {
		db.orphans.setHidden(name, true)
		return fmt.Errorf("XA RECOVER does not list %s, but it holds its locks; "+
			"if this lasts, restart the database server: %w", name, err)
	}
	if err == nil {
		db.orphans.setHidden(name, false)
	}
	return err
}

func (db *database) Evict(ctx context.Context, id participantlib.BranchID) error {
	// One connection, so that the session's number cannot be from before a restart.
	conn, err := db.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	var owner sql.Null[uint64]
	err = conn.QueryRowContext(ctx, "SELECT IS_USED_LOCK("+fence(db.Name(id))+")").Scan(&owner)
	if err != nil || !owner.Valid {
		return err
	}
	_, err = conn.ExecContext(ctx, fmt.Sprintf("KILL CONNECTION %d", owner.V))
	if err != nil && number(err) != unknownThread {
		return fmt.Errorf("cannot end the session (connect as its user, "+
			"or GRANT CONNECTION ADMIN, which MySQL spells CONNECTION_ADMIN): %w", err)
	}
	return nil
}
