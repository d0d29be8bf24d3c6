package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	_ "github.com/ncruces/go-sqlite3/driver"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

// A bank is one process with one store, which maps text to numbers. A transfer changes an
// account at two banks, and leaves a ledger row under its ID at each. Accounts start at 0.
type bank struct {
	name, place string // a file or a URL
	client      *participantlib.Client
	link        *testlink.Conn
	store       io.Closer
	add         func(ctx context.Context, tx *participantlib.Tx, key string, amount int) error
	sql         *sql.DB // for reading outside transactions; nil for kv
}

const (
	moneyTable = "CREATE TABLE IF NOT EXISTS money (k VARCHAR(64) PRIMARY KEY, v BIGINT NOT NULL)"
	upsert     = "INSERT INTO money VALUES ('%s', %d) ON CONFLICT (k) DO UPDATE SET v = money.v + %[2]d"
	upsertMy   = "INSERT INTO money VALUES ('%s', %d) ON DUPLICATE KEY UPDATE v = v + %[2]d"
)

type banking struct {
	*console
	banks []*bank
	list  string
	told  sync.Map // the applications' log: by ID, true for a commit and false for an abort
}

func (g *banking) start(b *bank) {
	var err error
	b.link, err = testlink.Listen()
	g.must(err)
	config, ctx := g.ClientConfig(), g.Context()
	g.must(config.PacketConn.Close())
	config.PacketConn, config.Timeout = b.link, 2*time.Minute
	b.client = g.ConnectWith(config)
	switch {
	case strings.HasSuffix(b.place, ".kv"):
		s, err := kv.Open(ctx, b.client, b.name, b.place, kv.Options{})
		g.must(err)
		b.store, b.add = s, func(ctx context.Context, tx *participantlib.Tx, key string, amount int) error {
			branch, err := s.Join(ctx, tx)
			if err != nil {
				return err
			}
			old, err := branch.GetForUpdate(ctx, key)
			if err != nil && !errors.Is(err, kv.ErrNotFound) {
				return err
			}
			n, _ := strconv.Atoi(string(old))
			return branch.Put(ctx, key, []byte(strconv.Itoa(n+amount)))
		}
	case strings.HasSuffix(b.place, ".db"):
		b.sql, err = sql.Open("sqlite3", b.place)
		g.must(err)
		b.sql.SetMaxIdleConns(0)
		_, err = b.sql.ExecContext(ctx, moneyTable)
		g.must(err)
		s, err := sqlite.Open(ctx, b.client, b.name, b.place, sqlite.Options{})
		g.must(err)
		b.store, b.add = s, func(ctx context.Context, tx *participantlib.Tx, key string, amount int) error {
			branch, err := s.Join(ctx, tx)
			if err == nil {
				_, err = branch.ExecContext(ctx, fmt.Sprintf(upsert, key, amount))
			}
			return err
		}
	default:
		db, err := sqlurl.New(b.place, sqlurl.PoolOptions{})
		g.must(err)
		g.Cleanup(func() { _ = db.Close() })
		_, err = db.SQL.ExecContext(ctx, moneyTable)
		g.must(err)
		s, err := db.Open(ctx, b.client, b.name, sqlurl.Options{})
		g.must(err)
		query := map[bool]string{true: upsert, false: upsertMy}[db.Postgres != nil]
		b.sql, b.store, b.add = db.SQL, s, func(ctx context.Context, tx *participantlib.Tx, key string, amount int) error {
			branch, err := s.Join(ctx, tx)
			if err == nil {
				_, err = branch.Exec(ctx, fmt.Sprintf(query, key, amount))
			}
			return err
		}
	}
	store, readers := b.store, b.sql
	g.Cleanup(func() {
		if _ = store.Close(); readers != nil {
			_ = readers.Close()
		}
	})
}

// transfer does the work of one, and leaves the commit to its caller.
func transfer(ctx context.Context, from, to *bank, account string) (*participantlib.Tx, error) {
	tx, err := from.client.Begin(ctx)
	if err != nil {
		return nil, err
	}
	book := func(b *bank, tx *participantlib.Tx, amount int) error {
		return errors.Join(b.add(ctx, tx, "account/"+account, amount), b.add(ctx, tx, "l/"+tx.ID().String(), amount))
	}
	amount := 1 + rand.N(1000)
	err = book(from, tx, -amount)
	token, tokenErr := tx.Token()
	if err = errors.Join(err, tokenErr); err == nil {
		var visit *participantlib.Tx
		if visit, err = to.client.JoinWith(ctx, token, participantlib.JoinOptions{}); err == nil {
			err = errors.Join(book(to, visit, amount), tx.AddReceipt(visit.Receipt()))
		}
	}
	if err != nil {
		tx.Rollback()
	}
	return tx, err
}

// load runs transfers among the first n banks. await returns once each has had a few more.
func (g *banking) load(n int) (await, stop func()) {
	ctx, cancel := context.WithCancel(g.Context())
	var workers sync.WaitGroup
	commits := make([]atomic.Int64, n)
	for range 8 {
		workers.Go(func() {
			for ctx.Err() == nil {
				pair := rand.Perm(n)[:2]
				slices.Sort(pair) // so there is no deadlock
				tx, err := transfer(ctx, g.banks[pair[0]], g.banks[pair[1]], strconv.Itoa(rand.N(2)))
				if err != nil {
					continue
				}
				if err = tx.Commit(ctx); err == nil {
					commits[pair[0]].Add(1)
					commits[pair[1]].Add(1)
				}
				if !errors.Is(err, participantlib.ErrUnknown) {
					g.told.Store(tx.ID().String(), err == nil)
				}
			}
		})
	}
	stop = func() { cancel(); workers.Wait() }
	g.Cleanup(stop)
	return func() {
		for i, began := 0, time.Now(); i < n; i++ {
			for commits[i].Load() < 10 {
				if time.Sleep(time.Millisecond); time.Since(began) > 2*time.Minute {
					g.Fatalf("%s commits nothing", g.banks[i].name)
				}
			}
		}
	}, stop
}

// halfCommit has a transfer commit at the second bank, while the first dies with its branch prepared.
func (g *banking) halfCommit(dying, other *bank) (id string) {
	tx, err := transfer(g.Context(), dying, other, dying.name)
	g.must(err)
	dying.link.Deaf.Store(true)
	go func() { _ = tx.Commit(g.Context()) }()
	g.must(other.client.Outcome(g.Context(), tx.ID()))
	g.must(dying.store.Close())
	return tx.ID().String()
}

func (g *banking) stopApplications() {
	var closing sync.WaitGroup
	for _, b := range g.banks {
		closing.Go(func() {
			if err := errors.Join(b.store.Close(), b.client.Close()); err != nil {
				g.Error(err)
			}
		})
	}
	closing.Wait()
}

func (g *banking) store(command string) string {
	g.Helper()
	var stdout, stderr strings.Builder
	args := append(strings.Fields("store "+command), "--stores-file", g.list, "--timeout", "1m")
	if run(g.Context(), args, &stdout, &stderr) != 0 && !strings.Contains(stderr.String(), "give --commit or --abort") {
		g.Fatalf("%s:\n%s%s", command, &stdout, &stderr)
	}
	return stdout.String()
}

// rows reads a stopped store as an operator would.
func (g *banking) rows(b *bank) map[string]int {
	all := map[string]int{}
	var key, value string
	if b.sql == nil {
		for line := range strings.Lines(g.store("scan " + b.name)) {
			_, err := fmt.Sscanf(line, "%q %q", &key, &value)
			g.must(err)
			all[key], _ = strconv.Atoi(value)
		}
		return all
	}
	rows, err := b.sql.QueryContext(g.Context(), "SELECT k, v FROM money")
	g.must(err)
	defer rows.Close()
	for rows.Next() {
		g.must(rows.Scan(&key, &value))
		all[key], _ = strconv.Atoi(value)
	}
	g.must(rows.Err())
	return all
}

// undecided splits those transactions by the operator's own evidence.
func (g *banking) undecided() (committed, others []string) {
	var r siteReport
	g.must(json.Unmarshal([]byte(g.store("list --json")), &r))
	g.Logf("%d prepared branches, of which %d are undecided", len(r.Branches), r.Undecided)
	shown := map[string]bool{}
	for _, b := range g.banks {
		rows := g.rows(b)
		for _, p := range r.Branches {
			if p.Participant == b.name { // an SQLite file shows the rows of prepared branches too
				delete(rows, "l/"+p.Txn)
			}
		}
		for key := range rows {
			shown[key] = true
		}
	}
	for _, b := range r.Branches {
		if told, _ := g.told.Load(b.Txn); b.Outcome == "undecided" && (told == true || shown["l/"+b.Txn]) {
			committed = append(committed, b.Txn)
		} else if b.Outcome == "undecided" {
			others = append(others, b.Txn)
		}
	}
	return committed, others
}

func (g *banking) audit(committed ...string) {
	halves, total := map[string]int{}, 0
	for _, b := range g.banks {
		balance, booked := 0, 0
		for key, amount := range g.rows(b) {
			if id, ok := strings.CutPrefix(key, "l/"); ok {
				halves[id], booked = halves[id]+1, booked+amount
			} else {
				balance += amount
			}
		}
		if total += balance; balance != booked {
			g.Errorf("%s holds %d, and its ledger says %d", b.name, balance, booked)
		}
	}
	for _, id := range committed {
		g.told.Store(id, true)
	}
	for id, told := range g.told.Range {
		if n := halves[id.(string)]; told != (n > 0) {
			g.Errorf("transfer %s is in %d stores, and its caller was told committed=%t", id, n, told)
		}
	}
	for id, n := range halves {
		if n != 2 {
			g.Errorf("transfer %s is in %d stores", id, n)
		}
	}
	if g.Logf("%d transfers; the money adds up to %d", len(halves), total); total != 0 {
		g.Fatal("money was made or lost")
	}
}

// This follows "Losing every disk" in docs/repair.md.
func TestMoneyIsIntactAfterLosingEveryDisk(t *testing.T) {
	postgres, mariaDB := dbtest.Start(t, dbserver.Postgres, nil), dbtest.Start(t, dbserver.MariaDB, nil)
	dir := t.TempDir()
	g := &banking{console: &console{T: t}, list: filepath.Join(dir, "stores.toml")}
	g.Cluster = testcluster.Start(t, testcluster.Options{Configure: func(_ int, c *commitserver.Config) {
		c.VoteTimeout, c.ElectionTimeout = time.Minute, time.Second
	}})
	g.must(g.Identity(certs.RoleAdmin, "ops").Save(dir))
	t.Setenv("OPTCOMMIT_CERTS", dir)
	t.Setenv("OPTCOMMIT_MEMBERS", strings.Join(g.Addrs(), ","))
	list := fmt.Sprintf("lost-cluster = %q\n", g.Servers[0].Report().Cluster)
	add := func(key, place string) {
		b := &bank{name: fmt.Sprint("bank", len(g.banks)), place: place}
		g.banks, list = append(g.banks, b), list+fmt.Sprintf("[[store]]\n%s = %q\nhints = false\n", key, place)
		g.start(b)
	}
	for _, name := range []string{"a.kv", "b.db", "c.kv"} {
		add("file", filepath.Join(dir, name))
	}
	for _, server := range []*dbserver.Server{postgres, mariaDB, postgres, mariaDB} {
		url, err := server.NewDatabase(t.Context())
		g.must(err)
		add("database", url)
	}
	setFileText(t, g.list, list)

	// Two stores miss a commit. One can be settled from a kv file, and the other only from the ledger.
	first, second := g.halfCommit(g.banks[5], g.banks[0]), g.halfCommit(g.banks[6], g.banks[1])
	await, stop := g.load(5)
	await()
	for i := range g.Servers {
		g.Kill(i)
	}
	stop()
	g.stopApplications()
	refound(t, g.Cluster)

	committed, _ := g.undecided()
	if slices.Contains(committed, first) || !slices.Contains(committed, second) {
		t.Fatalf("the operator must commit %q; want %s, and not %s", committed, second, first)
	}
	g.store("settle --yes --commit " + strings.Join(committed, " "))
	if _, others := g.undecided(); len(others) > 0 {
		g.store("settle --yes --abort " + strings.Join(others, " "))
	}
	g.store("move --yes")
	g.audit(first, second)

	for _, b := range g.banks {
		g.start(b)
	}
	for i, b := range g.banks[1:] {
		tx, err := transfer(t.Context(), g.banks[i], b, "0")
		g.must(err)
		g.must(tx.Commit(t.Context()))
		g.told.Store(tx.ID().String(), true)
	}
	for s := g.Servers[g.Leader()]; s.Report().Unapplied > 0; {
		time.Sleep(10 * time.Millisecond)
	}
	g.stopApplications()
	g.audit()
}
