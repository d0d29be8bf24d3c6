package participantlib_test

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// hop is the one-way delay between any two parties.
const hop = 5 * time.Millisecond

var (
	allModes     = []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager}
	lendingModes = allModes[1:]
)

// world is three real members and their clients, in virtual time.
type world struct {
	*testcluster.Cluster
	t         *testing.T
	ctx       context.Context
	net       *testnet.Network
	mode      locks.Mode
	timeout   time.Duration // of the transactions of nodes started from now on
	retention time.Duration // of members started from now on

	mu   sync.Mutex
	cuts map[[2]string]bool
}

func inWorld(t *testing.T, f func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, ctx: t.Context(), cuts: map[[2]string]bool{}, retention: 5 * time.Second}
		n := testnet.New()
		w.net = n
		n.SetRoute(func(from, to string) (time.Duration, bool) {
			w.mu.Lock()
			defer w.mu.Unlock()
			return hop, w.cuts[[2]string{from, to}]
		})
		w.Cluster = testcluster.Start(
			t,
			testcluster.Options{Net: n, Configure: func(_ int, c *commitserver.Config) { c.Retention = w.retention }},
		)
		f(t, w)
	})
}

func inModes(t *testing.T, modes []locks.Mode, f func(*testing.T, *world)) {
	for _, mode := range modes {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			inWorld(t, func(t *testing.T, w *world) {
				w.mode = mode
				f(t, w)
			})
		})
	}
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// mute drops what is sent from one address to the others.
func (w *world) mute(from string, to ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, addr := range to {
		w.cuts[[2]string{from, addr}] = true
	}
}

// cut drops both directions.
func (w *world) cut(a string, others ...string) {
	w.mute(a, others...)
	for _, b := range others {
		w.mute(b, a)
	}
}

func (w *world) heal() {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.cuts)
}

// roles returns the leader's number and address, and the followers' addresses.
func (w *world) roles() (int, string, []string) {
	i, addrs := w.Leader(), w.Addrs()
	leader := addrs[i]
	return i, leader, append(addrs[:i], addrs[i+1:]...)
}

// node is a process: a client and, if it has a name, a kv store.
type node struct {
	*participantlib.Client
	w          *world
	name, path string
	addr       string
	conn       net.PacketConn
	store      *kv.Store
	afterSync  func() // if set, runs after each write to the store's file
}

func (w *world) node(name string) *node {
	n := &node{w: w, name: name, path: filepath.Join(w.t.TempDir(), "kv")}
	n.start()
	return n
}

func (n *node) start() {
	n.w.t.Helper()
	config := n.w.ClientConfig()
	config.Timeout = n.w.timeout
	n.conn, n.addr, n.Client = config.PacketConn, config.PacketConn.LocalAddr().String(), n.w.ConnectWith(config)
	if n.name != "" {
		store, err := kv.Open(boltfile.WithDisk(n.w.ctx, n), n.Client, n.name, n.path, kv.Options{Mode: n.w.mode})
		n.w.must(err)
		n.store = store
		n.w.t.Cleanup(func() { _ = store.Close() })
	}
	time.Sleep(100 * time.Millisecond) // until it has reached every member
}

func (n *node) Write(_ string, _ bool, write func() error) error {
	err := write()
	n.w.mu.Lock()
	after := n.afterSync
	n.w.mu.Unlock()
	if after != nil {
		after()
	}
	return err
}

func (n *node) onSync(f func()) {
	n.w.mu.Lock()
	defer n.w.mu.Unlock()
	n.afterSync = f
}

// kill stops the process without a word to anyone.
func (n *node) kill() {
	_ = n.conn.Close()
	if n.store != nil {
		_ = n.store.Close()
	}
	_ = n.Close()
	n.onSync(nil)
}

func (n *node) begin() *participantlib.Tx {
	n.w.t.Helper()
	time.Sleep(time.Microsecond) // younger than the last, so that it waits and does not wound
	tx, err := n.Begin(n.w.ctx)
	n.w.must(err)
	return tx
}

// serve does work for a token, as the callee of a request would.
func (n *node) serve(token string, work func(*kv.Branch) error) (receipt string, err error) {
	guest, err := n.Join(n.w.ctx, token)
	if err != nil {
		return "", err
	}
	b, err := n.store.Join(n.w.ctx, guest)
	if err == nil {
		err = work(b)
	}
	return guest.Receipt(), err
}

func (n *node) call(tx *participantlib.Tx, work func(*kv.Branch) error) error {
	token, err := tx.Token()
	if err != nil {
		return err
	}
	receipt, err := n.serve(token, work)
	return errors.Join(err, tx.AddReceipt(receipt))
}

func (n *node) appending(text string) func(*kv.Branch) error {
	return func(b *kv.Branch) error {
		old, err := b.GetForUpdate(n.w.ctx, "k")
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
		return b.Put(n.w.ctx, "k", append(old, text...))
	}
}

// write begins a transaction that appends text to the one key of each store.
func (n *node) write(text string, stores ...*node) *participantlib.Tx {
	n.w.t.Helper()
	tx := n.begin()
	for _, s := range stores {
		n.w.must(s.call(tx, s.appending(text)))
	}
	return tx
}

func (n *node) read(tx *participantlib.Tx) (value string, err error) {
	err = n.call(tx, func(b *kv.Branch) error {
		raw, err := b.Get(n.w.ctx, "k")
		if value = string(raw); errors.Is(err, kv.ErrNotFound) {
			return nil
		}
		return err
	})
	return value, err
}

func (w *world) commitAsync(tx *participantlib.Tx) <-chan error {
	result := make(chan error, 1)
	go func() { result <- tx.Commit(w.ctx) }()
	return result
}

// wantSettled waits well short of a default deadline, and then requires that each
// store holds want, has nothing prepared, and has its key free.
func (w *world) wantSettled(want string, stores ...*node) {
	w.t.Helper()
	time.Sleep(4 * time.Second)
	for _, s := range stores {
		got := ""
		w.must(s.store.Scan(w.ctx, func(_ string, value []byte) error {
			got = string(value)
			return nil
		}))
		if got != want || s.store.Prepared() != 0 {
			w.t.Errorf("%s holds %q with %d prepared, want %q with none", s.name, got, s.store.Prepared(), want)
		}
		tx := s.begin()
		began := time.Now()
		if err := s.call(tx, s.appending("probe")); err != nil || time.Since(began) > 2*hop { // a round trip ends a rest
			w.t.Errorf("the key of %s was locked for %v more: %v", s.name, time.Since(began), err)
		}
		tx.Rollback()
	}
}

func wantAbort(t *testing.T, err error, reasons ...participantlib.Reason) {
	t.Helper()
	abort, ok := errors.AsType[*participantlib.AbortError](err)
	if !ok || !errors.Is(err, participantlib.ErrAborted) {
		t.Fatalf("got %v, want an abort", err)
	}
	for _, r := range reasons {
		if abort.Reason == r {
			return
		}
	}
	t.Fatalf("got %v, want one of the reasons %v", err, reasons)
}

func wantIs(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}
