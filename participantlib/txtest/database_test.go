package txtest_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txtest"
)

const (
	doomedURL  = "TXTEST_DOOMED_URL"
	doomedExit = 7
)

// alone spares the tests in real time the elections of a busy machine.
var alone = txtest.Options{Members: 1}

func TestMain(m *testing.M) { os.Exit(dbtest.Main(m)) }

// app is one test's application.
type app struct {
	client *participantlib.Client
	store  sqlurl.Store
}

// newApp calls prepared, if that is set, when a branch has prepared and has yet to vote.
func newApp(t *testing.T, url string, config participantlib.Config, prepared func()) app {
	config.Timeout = participantlib.MaxTimeout / 2
	config.Tracer = func(ctx context.Context, s participantlib.Step) (context.Context, func(error)) {
		return ctx, func(error) {
			if s.Kind == participantlib.StepPrepare && prepared != nil {
				prepared()
			}
		}
	}
	db, client := must(sqlurl.New(url, sqlurl.PoolOptions{})), must(participantlib.Connect(t.Context(), config))
	store := must(db.Open(t.Context(), client, "orders", sqlurl.Options{}))
	t.Cleanup(func() { must(0, errors.Join(store.Close(), client.Close(), db.Close())) })
	return app{client, store}
}

func (a app) add(row, amount int) error {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	defer cancel()
	return a.client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		branch, err := a.store.Join(ctx, tx)
		if err == nil {
			_, err = branch.Exec(ctx, fmt.Sprintf("UPDATE counts SET n = n + %d WHERE id = %d", amount, row))
		}
		return err
	})
}

// counts makes a database, and returns a way to read a number from it.
func counts(t *testing.T, kind dbserver.Kind) (url string, number func(query string) int) {
	url = dbtest.Database(t, kind)
	db := must(sqlurl.New(url, sqlurl.PoolOptions{}))
	t.Cleanup(func() { _ = db.Close() })
	must(db.SQL.Exec("CREATE TABLE counts (id INT PRIMARY KEY, n INT NOT NULL)"))
	must(db.SQL.Exec("INSERT INTO counts VALUES (1, 0), (2, 0)"))
	return url, func(query string) (n int) {
		must(0, db.SQL.QueryRow(query).Scan(&n))
		return n
	}
}

func onEachDatabase(t *testing.T, test func(*testing.T, dbserver.Kind)) {
	for _, kind := range []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

func TestManyTestsUseOneDatabase(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind dbserver.Kind) {
		url, number := counts(t, kind)
		for range 2 {
			t.Run("run", func(t *testing.T) {
				for range 2 {
					t.Run("test", func(t *testing.T) {
						t.Parallel()
						a := newApp(t, url, txtest.Start(t, alone).Config(), nil)
						for range 5 {
							must(0, a.add(1, 1))
						}
					})
				}
			})
		}
		if n := number("SELECT n FROM counts WHERE id = 1"); n != 20 {
			t.Errorf("20 commits have added %d", n)
		}
	})
}

func TestOnlyAKilledTestsBranchIsRolledBack(t *testing.T) {
	if url := os.Getenv(doomedURL); url != "" {
		t.Fatal(newApp(t, url, txtest.Start(t, alone).Config(), func() { os.Exit(doomedExit) }).add(1, 100))
	}
	kinds := []dbserver.Kind{dbserver.Postgres, dbserver.MariaDB}
	for _, kind := range kinds {
		dbtest.Database(t, kind) // the servers must outlast the next directory
	}
	t.Setenv("TMPDIR", t.TempDir()) // for what the killed test leaves
	for _, kind := range kinds {
		url, number := counts(t, kind)
		otherURL, otherNumber := counts(t, kind) // MariaDB lists the branches of all its databases together
		other := testcluster.Start(t, testcluster.Options{
			Members: 1, Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout = time.Hour },
		})
		prepared, results := make(chan struct{}, 2), make(chan error, 2)
		held, release := context.WithCancel(t.Context())
		defer release()
		hold := func() {
			if held.Err() == nil {
				prepared <- struct{}{}
				<-held.Done()
			}
		}
		for _, a := range []app{
			newApp(t, url, txtest.Start(t, alone).Config(), hold), newApp(t, otherURL, other.ClientConfig(), hold),
		} {
			go func() { results <- a.add(2, 1) }()
			<-prepared
		}

		doomed := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		doomed.Env = append(os.Environ(), doomedURL+"="+url)
		if out, _ := doomed.CombinedOutput(); doomed.ProcessState.ExitCode() != doomedExit {
			t.Fatalf("%s: the test that was to die: %s", kind, out)
		}
		must(0, newApp(t, url, txtest.Start(t, alone).Config(), nil).add(1, 1))
		release()
		must(0, errors.Join(<-results, <-results))
		const sum = "SELECT SUM(n) FROM counts"
		if here, there := number(sum), otherNumber(sum); here != 2 || there != 1 {
			t.Errorf("%s: the tests have added %d, and the other cluster %d", kind, here, there)
		}
	}
}
