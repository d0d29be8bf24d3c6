package kvstore

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/locks"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// disk counts, slows and fails writes.
type disk struct {
	mu     sync.Mutex
	writes int
	delay  time.Duration
	err    error
}

func (d *disk) Write(_ string, synced bool, write func() error) error {
	d.mu.Lock()
	d.writes++
	delay, err := d.delay, d.err
	d.mu.Unlock()
	if !synced {
		return errors.New("the file was opened without syncs")
	}
	time.Sleep(delay)
	if err == nil {
		err = write()
	}
	return err
}

// set changes the disk's behaviour, and returns the writes since the last set.
func (d *disk) set(delay time.Duration, err error) (writes int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	writes, d.writes, d.delay, d.err = d.writes, 0, delay, err
	return writes
}

type fixture struct {
	*Store
	t    *testing.T
	path string
	disk *disk
	age  time.Duration
}

func open(t *testing.T) *fixture { return openAt(t, filepath.Join(t.TempDir(), "kv"), Options{}) }

func openAt(t *testing.T, path string, o Options) *fixture {
	t.Helper()
	f := &fixture{t: t, path: path, disk: &disk{}}
	var err error
	f.Store, err = Open(boltfile.WithDisk(context.Background(), f.disk), path, o)
	check(t, err)
	t.Cleanup(func() { check(t, f.Close()) })
	f.disk.set(0, nil)
	return f
}

// crash opens a copy of the file as it is. No write may be under way.
func (f *fixture) crash() *fixture {
	f.t.Helper()
	return openAt(f.t, saved(f.t, f.bytes()), Options{})
}

// bytes returns the part of the file that is in use.
func (f *fixture) bytes() []byte {
	f.t.Helper()
	v, err := f.file.begin()
	check(f.t, err)
	defer v.close()
	file, err := os.Open(f.path)
	check(f.t, err)
	b := make([]byte, v.tx.Size())
	_, err = file.ReadAt(b, 0)
	check(f.t, errors.Join(err, file.Close()))
	return b
}

func saved(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "kv")
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

// begin opens a branch that is younger than all before it, and puts the pairs.
func (f *fixture) begin(id string, pairs ...string) *Branch {
	f.t.Helper()
	f.age++
	b, err := f.Begin(id, locks.Txn{Started: f.age, ID: id}, nil)
	check(f.t, err)
	for i := 0; i < len(pairs); i += 2 {
		check(f.t, b.Put(f.t.Context(), pairs[i], []byte(pairs[i+1])))
	}
	return b
}

func (f *fixture) prepare(b *Branch) Vote {
	f.t.Helper()
	vote, err := b.Prepare(f.t.Context())
	check(f.t, err)
	return vote
}

// lend puts the pairs in a branch that is prepared and lending.
func (f *fixture) lend(id string, pairs ...string) *Branch {
	f.t.Helper()
	b := f.begin(id, pairs...)
	f.prepare(b)
	b.Lend()
	return b
}

func (f *fixture) commit(id string, pairs ...string) {
	f.t.Helper()
	check(f.t, f.lend(id, pairs...).Commit())
}

func (f *fixture) wantGet(b *Branch, key, want string) {
	f.t.Helper()
	got, err := b.Get(f.t.Context(), key, locks.Shared)
	if err != nil || string(got) != want {
		f.t.Fatalf("Get(%q) = %q, %v; want %q", key, got, err, want)
	}
}

func (f *fixture) wantData(want map[string]string) {
	f.t.Helper()
	got, err := dump(f.Store)
	if err != nil || !maps.Equal(got, want) {
		f.t.Fatalf("the store holds %q, %v; want %q", got, err, want)
	}
}

func dump(s *Store) (map[string]string, error) {
	data, last := map[string]string{}, ""
	return data, s.Scan(context.Background(), func(key string, value []byte) error {
		if key <= last {
			return errors.New("keys do not rise")
		}
		data[key], last = string(value), key
		return nil
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}
