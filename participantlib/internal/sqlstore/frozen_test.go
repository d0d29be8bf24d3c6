//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	driver "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

// haltingConn sends half of the first large write, and then nothing.
type haltingConn struct {
	net.Conn
	halt chan<- struct{}
}

const largeWrite = 1 << 16

func (c haltingConn) Write(p []byte) (int, error) {
	if len(p) < largeWrite {
		return c.Conn.Write(p)
	}
	_, _ = c.Conn.Write(p[:len(p)/2])
	close(c.halt)
	select {}
}

func haltingPool(db *sqlurl.Database, halt chan<- struct{}) (*sqlurl.Database, error) {
	return redial(db, func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return haltingConn{conn, halt}, err
	})
}

// haltMidway locks a row, gets halfway through a statement, and prints the transaction's ID.
func haltMidway(
	ctx context.Context, c *participantlib.Client, db *sqlurl.Database, at stage, halt chan struct{},
) error {
	var join func(*participantlib.Tx) error
	if at == midCopy && db.Postgres != nil {
		store, err := postgres.Open(ctx, c, participant, db.Postgres, postgres.Options{})
		if err != nil {
			return err
		}
		join = func(tx *participantlib.Tx) error { return copyUntilHalted(ctx, store, tx, halt) }
	} else {
		store, err := db.Open(ctx, c, participant, sqlurl.Options{})
		if err != nil {
			return err
		}
		statement := "SELECT length($1)" // In exec mode, the argument follows the statement in one write.
		args := []any{strings.Repeat("x", 2*largeWrite)}
		if at == midCopy {
			driver.RegisterReaderHandler("rows", func() io.Reader { close(halt); select {} })
			statement, args = "LOAD DATA LOCAL INFILE 'Reader::rows' INTO TABLE accounts", nil
		}
		join = func(tx *participantlib.Tx) error {
			b, err := store.Join(ctx, tx)
			if err == nil {
				_, err = b.Exec(ctx, payOne)
			}
			if err == nil {
				_, err = b.Exec(ctx, statement, args...)
			}
			return err
		}
	}
	tx, err := c.Begin(ctx)
	if err != nil {
		return err
	}
	failed := make(chan error, 1)
	go func() { failed <- join(tx) }()
	select {
	case err := <-failed:
		return errors.Join(errors.New("the statement did not halt"), err)
	case <-halt:
		fmt.Println(tx.ID())
		return nil
	}
}

func copyUntilHalted(ctx context.Context, store *postgres.Store, tx *participantlib.Tx, halt chan struct{}) error {
	b, err := store.Join(ctx, tx)
	if err != nil {
		return err
	}
	if _, err := b.Exec(ctx, "UPDATE accounts SET balance = 1 WHERE id = 1"); err != nil {
		return err
	}
	id := 10
	rows := pgx.CopyFromFunc(func() ([]any, error) {
		if id++; id == 10_000 { // Some rows have been sent by now.
			close(halt)
			select {}
		}
		return []any{id, 1}, nil
	})
	_, err = b.CopyFrom(ctx, pgx.Identifier{"accounts"}, []string{"id", "balance"}, rows)
	return err
}

func (r *rig) freeze(v victim) {
	v.Timeout = 5 * time.Second
	process, _ := r.startVictim(v)
	must(r, process.Signal(syscall.SIGSTOP))
	if r.unlocked() {
		r.Fatal("the victim holds no lock")
	}
}

func (r *rig) awaitFreeRows() {
	began := time.Now()
	eventually(r, "the rows are free", r.unlocked)
	r.Logf("rows free %.2f s after the signal, with a timeout of 5s", time.Since(began).Seconds())
	r.expectTotal(0)
}

func TestServerFreesTheRowsOfAClientFrozenInACopy(t *testing.T) {
	onBoth(t, func(r *rig) {
		r.freeze(victim{Stage: midCopy, URL: r.url + r.pick("", "?net_read_timeout=600")})
		r.awaitFreeRows()
	})
}

func TestSiblingFreesTheRowsOfAClientFrozenWhileItSendsAStatement(t *testing.T) {
	t.Parallel()
	r := newRig(t, dbtest.Database(t, dbserver.Postgres))
	r.freeze(victim{Stage: midStatement, URL: r.url + "&default_query_exec_mode=exec"})
	r.start()
	r.awaitFreeRows()
}

func TestSessionsIdleLimitsDoNotProlongAFrozenBranch(t *testing.T) {
	onBoth(t, func(r *rig) {
		r.freeze(victim{Stage: beforePrepare, URL: r.url + r.pick("&idle_in_transaction_session_timeout=600000",
			"?idle_transaction_timeout=600&idle_write_transaction_timeout=600&idle_readonly_transaction_timeout=600")})
		r.awaitFreeRows()
	})
}
