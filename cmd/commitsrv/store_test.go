package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// refound wipes every member's disk, and founds a new cluster at the same addresses.
func refound(t *testing.T, c *testcluster.Cluster) {
	for i := range c.Servers {
		c.Kill(i)
	}
	for i := range c.Servers {
		if err := os.RemoveAll(c.Dir(i)); err != nil {
			t.Fatal(err)
		}
		c.Restart(i)
	}
	c.WaitReady()
}

// loss is two kv stores whose cluster is gone. Transaction half has committed at orders,
// and is prepared at stock. Transaction open is prepared at stock, where it has borrowed
// from half, and has never been decided.
type loss struct {
	*console
	dir, cluster, half, open string
}

func (l loss) openStore(name string) (shop, error) {
	config := l.ClientConfig()
	s := shop{client: l.ConnectWith(config), socket: config.PacketConn}
	var err error
	s.Store, err = kv.Open(l.Context(), s.client, name, filepath.Join(l.dir, name), kv.Options{Mode: locks.Eager})
	return s, err
}

func (c *console) loseEverything() loss {
	l := loss{console: c, dir: c.TempDir()}
	orders, err := l.openStore("orders")
	c.must(err)
	stock, err := l.openStore("stock")
	c.must(err)
	half := c.write("k", orders, stock)
	c.commitUnheard(half, stock)
	l.half, l.cluster = half.ID().String(), half.ID().String()[:16]
	l.list(false, "orders", "stock")
	for i := range c.Servers {
		c.Kill(i)
	}
	open, err := stock.client.Begin(c.Context())
	c.must(err)
	b, err := stock.Join(c.Context(), open)
	c.must(err)
	c.must(b.Put(c.Context(), "k", []byte("borrowed")))
	go func() { _ = open.Commit(c.Context()) }()
	time.Sleep(time.Second)
	l.open = open.ID().String()
	for _, s := range []shop{orders, stock} {
		c.must(errors.Join(s.Close(), s.client.Close()))
	}
	c.dropTo()
	refound(c.T, c.Cluster)
	return l
}

func (l loss) list(hints bool, names ...string) {
	text := fmt.Sprintf("lost-cluster = %q\r\n", l.cluster)
	for _, name := range names {
		text += fmt.Sprintf("[[store]]\r\nfile = %q\r\nhints = %t\r\n", name, hints)
	}
	l.setList(text)
}

func (l loss) setList(text string) { setFileText(l.T, filepath.Join(l.dir, "stores.toml"), text) }

func (l loss) store(command string, status int, patterns ...string) string {
	l.Helper()
	return l.run("store "+command+" --stores-file "+filepath.Join(l.dir, "stores.toml"), status, patterns...)
}

func TestOperatorRescuesStoresStepByStep(t *testing.T) {
	atConsole(t, func(c *console) {
		l := c.loseEverything()
		if _, err := l.openStore("stock"); !errors.Is(err, participantlib.ErrOtherCluster) {
			c.Fatalf("before the move: %v", err)
		}
		l.store("list", 0, l.half+` +\w+ +stock +commit +its transaction commits`, l.open+` +\w+ +stock +undecided +no store`)
		l.store("settle", 1, "nothing was changed")
		l.store("settle --yes --abort "+l.half, 1, "must commit .* must abort")
		l.store("settle --yes --commit "+strings.Repeat("0", 56), 1, "is not prepared")
		l.store("settle --yes --commit "+l.open+" --abort "+l.open, 1, "one of --commit and --abort")
		l.store("settle --yes "+l.open, 1, "one of --commit and --abort")
		l.store("settle --yes --abort", 1, "need the IDs")
		l.store("move --yes", 1, `prepared branches \(2\)`)
		l.store("scan stock", 0, "^$")
		l.store("settle --yes", 1, "for the other 1, give")
		l.store("scan stock", 0, `^"k" ""\n$`)
		for range 2 {
			l.store("settle --yes --abort "+l.open, 0, "Every branch is finished")
		}
		l.store("settle --yes --commit "+l.open, 1, "must abort .* must commit")
		l.store("move", 1, "repeat with --yes")
		l.list(false, "orders") // as if the command had been cut short
		l.store("move --yes", 0)
		l.list(false, "orders", "stock")
		l.store("move --yes", 0)
		l.store("scan stock", 0, `^"k" ""\n$`)
		for _, name := range []string{"orders", "stock"} {
			s, err := l.openStore(name)
			c.must(err)
			c.must(s.put(c.Context()))
			l.store("list", 1, "in use")
			c.must(s.Close())
		}
	})
}

func TestStoreThatTurnsUpLateFindsTheEvidence(t *testing.T) {
	atConsole(t, func(c *console) {
		l := c.loseEverything()
		l.list(false, "stock")
		l.store("list", 0, l.half+` +\w+ +stock +undecided`) // absence proves nothing
		l.store("settle --commit "+l.open, 1, l.half+` +\w+ +stock +commit +a borrower of it commits`)

		l.list(false, "orders")
		l.store("move --yes", 0)
		l.list(true, "stock")
		l.store("list", 0, l.half+` +\w+ +stock +undecided +it has committed, but with hints`)
		l.store("settle --yes --commit "+l.half+" "+l.open, 0)
		l.store("scan stock --prefix k", 0, `^"k" "borrowed"\n$`)
	})
}

func TestStoreCommandsRefuseMistakes(t *testing.T) {
	atConsole(t, func(c *console) {
		l := c.loseEverything()
		live, err := l.openStore("live")
		c.must(err)
		c.must(live.Close())
		setFileText(t, filepath.Join(l.dir, "copy"), fileText(t, filepath.Join(l.dir, "stock")))
		plain, err := sqlite3.Open(filepath.Join(l.dir, "plain"))
		c.must(err)
		c.must(errors.Join(plain.Exec("CREATE TABLE t (x)"), plain.Close()))
		untouched := fileText(t, filepath.Join(l.dir, "plain"))
		const stock = "[[store]]\nfile = 'stock'\n"
		for text, want := range map[string]string{
			"":                                   "lists no",
			stock:                                `lost-cluster = "` + l.cluster,
			stock + "hint = false":               `line 3: unknown key "store.hint"`,
			stock + "database = 'postgres://'":   "either file or database",
			stock + "[[store]]\nfile = 'copy'":   "no copy",
			"[[store]]\nfile = 'missing'":        "no such file",
			"[[store]]\nfile = 'plain'":          "has no label",
			"[[store]]\nfile = 'live'":           "answers, so it is not lost",
			"lost-cluster = 'ab'\n" + stock:      "16 hexadecimal digits",
			"[[store]]\ndatabase = 'x://u:pw@h'": "must start with postgres",

			"lost-cluster = '1111111111111111'\n" + stock: "neither the lost one nor the new one",
		} {
			l.setList(text)
			l.store("settle --yes", 1, want)
		}
		if fileText(t, filepath.Join(l.dir, "plain")) != untouched {
			c.Error("a file that is no store has been changed")
		}
		c.open("stock") // an application that was started on an empty file
		l.list(false, "stock")
		l.store("move --yes", 1, "another store has taken the name stock")
	})
}
