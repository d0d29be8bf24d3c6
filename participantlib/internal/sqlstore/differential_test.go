//go:build unix

package sqlstore_test

import (
	"cmp"
	"context"
	"database/sql"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
)

var (
	firstSeed = flag.Uint64("first-seed", 1, "the first seed of TestBranchMatchesAPlainTransaction")
	scripts   = flag.Uint64("scripts", 80, "how many scripts it runs on each database")
)

// vocabulary is what scripts for one database are made of. In a statement, # stands
// for a small number, and TENANT for a role. A statement that has a placeholder is
// given another small number. One that starts with SELECT returns one text.
type vocabulary struct {
	schema     []string
	poolStates []string // what the connection's last user may have done
	openings   []string // for the start of a transaction
	statements []string
	tables     []string
	probe      string // returns the session's state
}

// A step is a statement, or a savepoint around other steps.
type step struct {
	sql  string
	args []any

	inside   []step
	careless bool // It passes an error on, and does not roll back.
	undo     bool // It rolls back even without an error.
}

func (v vocabulary) draw(random *rand.Rand, from []string) step {
	s := step{sql: from[random.IntN(len(from))]}
	for strings.Contains(s.sql, "#") {
		s.sql = strings.Replace(s.sql, "#", strconv.Itoa(1+random.IntN(6)), 1)
	}
	if strings.Contains(s.sql, "$1") || strings.Contains(s.sql, "?") {
		s.args = []any{1 + random.IntN(6)}
	}
	return s
}

func (v vocabulary) steps(random *rand.Rand, depth int) []step {
	steps := make([]step, 1+random.IntN(5-depth))
	for i := range steps {
		if depth < 2 && random.IntN(5) < 2 {
			steps[i] = step{inside: v.steps(random, depth+1), careless: random.IntN(5) == 0, undo: random.IntN(6) == 0}
		} else {
			steps[i] = v.draw(random, v.statements)
		}
	}
	return steps
}

// transcript runs steps, and writes down all that an application can see.
type transcript struct {
	ctx   context.Context
	lines []string
}

func (tr *transcript) do(b sqlurl.Branch, s step) (ok bool) {
	var result string
	var err error
	if strings.HasPrefix(s.sql, "SELECT") {
		var text sql.NullString
		err = b.QueryRow(tr.ctx, s.sql, s.args...).Scan(&text)
		result = text.String
	} else {
		var n int64
		n, err = b.Exec(tr.ctx, s.sql, s.args...)
		result = strconv.FormatInt(n, 10)
	}
	if err != nil {
		result = "error " + code(err)
	}
	tr.lines = append(tr.lines, fmt.Sprintf("%s %v => %s", s.sql, s.args, result))
	return err == nil
}

// play reports whether each error has been rolled back. It stops at one that has not.
func (tr *transcript) play(b sqlurl.Branch, steps []step, depth int) bool {
	for _, s := range steps {
		if s.inside == nil {
			if !tr.do(b, s) {
				return false
			}
			continue
		}
		name := "s" + strconv.Itoa(depth)
		tr.do(b, step{sql: "SAVEPOINT " + name})
		ok := tr.play(b, s.inside, depth+1)
		if !ok {
			if tr.do(b, step{sql: "SELECT 'after an error'"}); s.careless {
				return false
			}
			tr.lines = append(tr.lines, "caught")
		}
		if !ok || s.undo {
			tr.do(b, step{sql: "ROLLBACK TO SAVEPOINT " + name})
		}
		tr.do(b, step{sql: "RELEASE SAVEPOINT " + name})
	}
	return true
}

// plainTx is a transaction of the driver's own.
type plainTx struct {
	pg pgx.Tx
	my *sql.Tx
}

func (p plainTx) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	if p.pg != nil {
		tag, err := p.pg.Exec(ctx, query, args...)
		return tag.RowsAffected(), err
	}
	result, err := p.my.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (p plainTx) QueryRow(ctx context.Context, query string, args ...any) sqlurl.Row {
	if p.pg != nil {
		return p.pg.QueryRow(ctx, query, args...)
	}
	return p.my.QueryRowContext(ctx, query, args...)
}

func (plainTx) Done() {}

// side is one of the two ways to run a script. It has a database and a pool of one connection.
type side struct {
	*rig
	pool  *sqlurl.Database
	begin func() (b sqlurl.Branch, commit func() error, rollback func())
	plain bool
}

func plainSide(r *rig) side {
	pool := newPool(r, r.url, 1)
	return side{r, pool, func() (sqlurl.Branch, func() error, func()) {
		if pool.Postgres != nil {
			tx, err := pool.Postgres.Begin(r.ctx)
			must(r, err)
			return plainTx{pg: tx}, func() error { return tx.Commit(r.ctx) }, func() { must(r, tx.Rollback(r.ctx)) }
		}
		tx, err := pool.SQL.BeginTx(r.ctx, nil)
		must(r, err)
		return plainTx{my: tx}, tx.Commit, func() { must(r, tx.Rollback()) }
	}, true}
}

func branchSide(r *rig) side {
	a := r.connect().open(participant, 1, sqlurl.Options{})
	return side{r, a.pool, func() (sqlurl.Branch, func() error, func()) {
		tx, err := a.Begin(r.ctx)
		must(r, err)
		b, err := a.store.Join(r.ctx, tx)
		must(r, err)
		return b, func() error { return tx.Commit(r.ctx) }, tx.Rollback
	}, false}
}

func (s side) text(db *sqlurl.Database, query string) string {
	var text sql.NullString
	must(s, db.SQL.QueryRowContext(s.ctx, query).Scan(&text))
	return text.String
}

func (s side) runScript(v vocabulary, seed uint64) []string {
	random, tr := rand.New(rand.NewPCG(seed, 0)), transcript{ctx: s.ctx}
	if random.IntN(2) == 0 {
		state := v.draw(random, v.poolStates).sql
		for statement := range strings.Lines(state) {
			_, err := s.pool.SQL.ExecContext(s.ctx, statement)
			must(s, err)
		}
		tr.lines = append(tr.lines, "pool: "+state)
	}
	steps := v.steps(random, 0)
	if random.IntN(2) == 0 {
		steps = slices.Insert(steps, 0, v.draw(random, v.openings))
	}

	b, commit, rollback := s.begin()
	switch ok := tr.play(b, steps, 0); {
	case random.IntN(10) == 0:
		rollback()
	case ok:
		tr.lines = append(tr.lines, "commit => "+cmp.Or(code(commit()), "ok"))
	case s.plain:
		rollback() // This is the documented difference: an error that is not rolled back aborts.
	default:
		wantAbort(s, commit(), fmt.Sprintf("seed %d: commit after an error", seed))
	}
	tr.lines = append(tr.lines, "session: "+s.text(s.pool, v.probe))

	if s.pool.Postgres != nil {
		s.pool.Postgres.Reset()
	} else {
		s.pool.SQL.SetMaxIdleConns(0)
		s.pool.SQL.SetMaxIdleConns(1)
	}
	for _, query := range v.tables {
		tr.lines = append(tr.lines, "rows: "+s.text(s.admin, query))
	}
	return tr.lines
}

func TestBranchMatchesAPlainTransaction(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		first := newRig(t, dbtest.Database(t, kind))
		second := rigOn(t, dbtest.Database(t, kind), first.cluster)
		first.ctx, second.ctx = t.Context(), t.Context() // The number of scripts is open.
		role := "tenant_" + first.database()
		first.exec("CREATE ROLE " + role)
		v := vocabularies[kind].withRole(role)
		for _, statement := range v.schema {
			first.exec(statement)
			second.exec(statement)
		}
		plain, branch := plainSide(first), branchSide(second)

		seen := map[string]int{}
		for seed := *firstSeed; seed < *firstSeed+*scripts; seed++ {
			want, got := plain.runScript(v, seed), branch.runScript(v, seed)
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d\nplain:\n%s\n\nbranch:\n%s", seed, strings.Join(want, "\n"), strings.Join(got, "\n"))
			}
			for _, line := range got {
				if line == "caught" || strings.HasPrefix(line, "commit") {
					seen[line]++
				}
			}
		}
		t.Log(seen)
		refusedAtCommit := seen["commit => 23503"] > 0 && seen["commit => P0001"] > 0
		if seen["caught"] < 10 || seen["commit => ok"] < 10 || kind == dbserver.Postgres && !refusedAtCommit {
			t.Errorf("the scripts did too little: %v", seen)
		}
	})
}
