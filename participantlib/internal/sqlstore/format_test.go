//go:build unix

package sqlstore_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/participantlib"
)

// What format 1 leaves in a database. Such databases exist for good, so never
// change this text to make a test pass.
const (
	postgresTables1 = `CREATE TABLE optcommit_label (id int PRIMARY KEY CHECK (id = 1), format int NOT NULL, ` +
		`label text NOT NULL, syncs bigint NOT NULL DEFAULT 0);
CREATE TABLE optcommit_marks (branch text COLLATE "C" PRIMARY KEY) WITH (vacuum_truncate = off);`
	mariaDBTables1 = `CREATE TABLE optcommit_label (id INT PRIMARY KEY, format INT NOT NULL, ` +
		`label VARBINARY(1024) NOT NULL, syncs BIGINT NOT NULL DEFAULT 0) ENGINE = InnoDB;
CREATE TABLE optcommit_marks (branch VARBINARY(128) PRIMARY KEY) ENGINE = InnoDB;`

	label1    = "optcommit/1 cluster=CLUSTER store=0123456789abcdef participant=bank"
	labelRow1 = "INSERT INTO optcommit_label VALUES (1, 1, '" + label1 + "', 7)"
	markRow1  = "INSERT INTO optcommit_marks VALUES ('TXN:NONCE')"

	postgresBranch1 = `BEGIN; SELECT pg_advisory_xact_lock(x'NONCE'::int8); WORK; ` + markRow1 +
		`; PREPARE TRANSACTION 'optcommit1:bank:TXN:NONCE'`
	// The first 64 bytes of the name end 48 digits into the transaction's ID.
	mariaDBBranch1 = `DO GET_LOCK('optcommit:NONCE', 0)
XA START 'optcommit1:bank:HEAD', 'TAIL:NONCE'
WORK
` + markRow1 + `
XA END 'optcommit1:bank:HEAD', 'TAIL:NONCE'
XA PREPARE 'optcommit1:bank:HEAD', 'TAIL:NONCE'`
)

func fill(text string, id participantlib.BranchID, work string) string {
	txn := id.Txn.String()
	return strings.NewReplacer("CLUSTER", txn[:16], "TXN", txn, "HEAD", txn[:48], "TAIL", txn[48:],
		"NONCE", fmt.Sprintf("%016x", id.Nonce), "WORK", work).Replace(text)
}

// standIn votes for the process that wrote format 1, and touches no database.
type standIn struct {
	testgate.Gate
	label string
	id    participantlib.BranchID
}

func (s standIn) Label(context.Context, string) (string, error) { return s.label, nil }

func (s standIn) Begin(_ context.Context, b *participantlib.Branch) (standIn, error) {
	return standIn{id: b.ID()}, nil
}

func (s standIn) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{Wrote: true}, nil
}

// script runs each line in one session, which stays open.
func (r *rig) script(text string) {
	r.Helper()
	session := newPool(r, r.url, 1)
	for statement := range strings.Lines(text) {
		_, err := session.SQL.ExecContext(r.ctx, statement)
		must(r, err)
	}
}

func TestBranchesLeftInFormat1AreFinished(t *testing.T) {
	onBoth(t, func(r *rig) {
		old := r.connect()
		probe, err := old.Begin(r.ctx)
		must(r, err)
		probe.Rollback()
		inCluster := participantlib.BranchID{Txn: probe.ID()}
		p, err := participantlib.Register(r.ctx, old.Client, "bank", standIn{label: fill(label1, inCluster, "")})
		must(r, err)
		branch := func(commit bool) participantlib.BranchID {
			tx, err := old.Begin(r.ctx)
			must(r, err)
			defer tx.Rollback()
			b, err := p.Join(r.ctx, tx)
			must(r, err)
			if commit {
				must(r, tx.Commit(r.ctx))
			}
			return b.id
		}
		committed, applied, aborted := branch(true), branch(true), branch(false)
		must(r, p.Close())

		r.script(r.pick(postgresTables1, mariaDBTables1))
		r.exec(fill(labelRow1, inCluster, ""))
		r.exec(fill(markRow1, applied, ""))
		// On MariaDB, recovery has to find these sessions by their locks and end them.
		prepare := r.pick(postgresBranch1, mariaDBBranch1)
		r.script(fill(prepare, committed, "UPDATE accounts SET balance = 10 WHERE id = 2"))
		r.script(fill(prepare, aborted, "UPDATE accounts SET balance = 100 WHERE id = 3"))

		a := r.start()
		eventually(r, "the rows are free", r.unlocked)
		r.expectTotal(10)
		must(r, a.WaitApplied(r.ctx, committed.Txn))
		must(r, a.WaitApplied(r.ctx, applied.Txn))
		eventually(r, "the marks are cleared", func() bool { return r.number("SELECT count(*) FROM optcommit_marks") == 0 })

		tx, _ := a.begin()
		must(r, tx.Commit(r.ctx))
		r.expectTotal(11)
	})
}

func TestNewerFormatIsRefusedByNameAndLeftAsItIs(t *testing.T) {
	onBoth(t, func(r *rig) {
		r.exec("CREATE TABLE optcommit_label AS SELECT 2 AS format, 'who knows' AS what_else")
		_, err := r.admin.Open(r.ctx, r.connect().Client, participant, sqlurl.Options{})
		if err == nil || !strings.Contains(err.Error(), "has format 2, and this release of optcommit reads format 1") {
			r.Fatalf("got %v, want a refusal that names both formats", err)
		}
		if _, err := r.admin.SQL.ExecContext(r.ctx, "SELECT 1 FROM optcommit_marks"); err == nil {
			r.Error("a table of format 1 was created")
		}
	})
}

func TestManualShowsTheTablesOfFormat1(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/databases.md")
	must(t, err)
	for _, tables := range []string{postgresTables1, mariaDBTables1} {
		if !strings.Contains(string(manual), tables) {
			t.Errorf("the manual lacks:\n%s", tables)
		}
	}
}
