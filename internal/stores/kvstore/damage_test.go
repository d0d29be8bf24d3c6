package kvstore

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/locks"
)

var everyByte = flag.Bool("every-byte", false, "damage each byte of the file in turn, not a sample")

// sample returns a store with branch pages, an overflow page, inline buckets
// and a prepared branch, and what it holds once that has committed.
func sample(t *testing.T) (*fixture, map[string]string) {
	f, want := open(t), map[string]string{"large": strings.Repeat("x", 5000)}
	for i := range 100 {
		want[fmt.Sprintf("key-%03d", i)] = fmt.Sprintf("value-%03d-%020d", i, i)
	}
	var pairs []string
	for key, value := range want {
		pairs = append(pairs, key, value)
	}
	f.commit("seed", pairs...)
	f.lend("last", "key-007", "new")
	want["key-007"] = "new"
	return f, want
}

// fastDir returns a directory where syncs are cheap, if there is one.
func fastDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "kvstore")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	return dir
}

func TestFlippedByteIsRefusedOrHarmless(t *testing.T) {
	f, want := sample(t)
	sound, path := f.bytes(), filepath.Join(fastDir(t), "kv")
	random, size := rand.New(rand.NewPCG(1, 1)), os.Getpagesize()
	var refused, harmless int
	for at := range len(sound) {
		// Page headers and first elements, and a sample of the rest.
		if !*everyByte && at%size >= 48 && random.IntN(100) != 0 {
			continue
		}
		damaged := bytes.Clone(sound)
		damaged[at] ^= 1 << random.IntN(8)
		check(t, os.WriteFile(path, damaged, 0o600))
		s, err := Open(t.Context(), path, Options{})
		if errors.Is(err, boltfile.ErrDamaged) {
			refused++
			continue
		}
		if err == nil {
			err = errors.Join(s.Resolve("last", true), s.Close())
		}
		var got map[string]string
		if err == nil {
			if s, err = Open(t.Context(), path, Options{}); err == nil {
				got, err = dump(s)
				check(t, s.Close())
			}
		}
		if err != nil || !maps.Equal(got, want) {
			t.Fatalf("byte %d of page %d: error %v, right data: %v", at%size, at/size, err, maps.Equal(got, want))
		}
		harmless++
	}
	t.Logf("%d refused, %d harmless", refused, harmless)
	if refused < 200 {
		t.Error("too few flips hit anything")
	}
}

func TestDamageUnderAnOpenStoreStopsIt(t *testing.T) {
	for name, c := range map[string]struct{ text, becomes string }{
		"value":      {"value-050", "value-051"},
		"key grows":  {"key-050", "key-05z"},
		"key lowers": {"key-050", "aey-050"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, r := range []*locks.Range{
				nil, {From: "key-050", Limit: 1}, {From: "key-040", To: "key-051"},
				{To: "key-051", Reverse: true, Limit: 1}, {From: "key-050", Reverse: true},
			} {
				f, _ := sample(t)
				file, err := os.OpenFile(f.path, os.O_WRONLY, 0)
				check(t, err)
				_, err = file.WriteAt(bytes.ReplaceAll(f.bytes(), []byte(c.text), []byte(c.becomes)), 0)
				check(t, errors.Join(err, file.Close()))
				if r == nil {
					_, err = f.begin("reader").Get(t.Context(), "key-050", locks.Shared)
				} else {
					_, err = f.begin("reader").Range(t.Context(), *r)
				}
				wantErr(t, err, boltfile.ErrDamaged)
				wantErr(t, f.Err(), boltfile.ErrDamaged)
			}
		})
	}
}

func TestOpenStoreDoesNotFallBackToTheOlderMetaPage(t *testing.T) {
	for _, use := range []func(*fixture) error{
		func(f *fixture) error { _, err := f.begin("b").Get(t.Context(), "key-050", locks.Shared); return err },
		func(f *fixture) error { _, err := f.begin("b", "k", "v").Prepare(t.Context()); return err },
	} {
		f, _ := sample(t)
		file, err := os.OpenFile(f.path, os.O_WRONLY, 0)
		check(t, err)
		_, err = file.WriteAt([]byte("oops"), f.file.written.Load()%2*int64(os.Getpagesize())+16) // past the page header
		check(t, errors.Join(err, file.Close()))
		wantErr(t, use(f), boltfile.ErrDamaged)
	}
}

func TestOpenNamesWhatIsWrongWithAFile(t *testing.T) {
	f, _ := sample(t)
	sound := f.bytes()
	edited := func(path string, edit func(*bbolt.Tx) error) string {
		db, err := bbolt.Open(path, 0o600, nil)
		check(t, err)
		check(t, errors.Join(db.Update(edit), db.Close()))
		return path
	}
	for _, c := range []struct{ path, want string }{
		{f.path, "in use"},
		{t.TempDir(), "not a regular file"},
		{saved(t, []byte("some text\n")), "not a BoltDB file"},
		{saved(t, sound[:3*os.Getpagesize()]), "cut short"},
		{edited(saved(t, nil), func(tx *bbolt.Tx) error {
			_, err := tx.CreateBucket([]byte("logs"))
			return err
		}), "not a kv store"},
		{edited(saved(t, sound), func(tx *bbolt.Tx) error {
			return putMeta(tx, versionKey, []byte("2"))
		}), "format version 2"},
		{edited(saved(t, sound), func(tx *bbolt.Tx) error {
			return tx.Bucket(dataBucket).Delete([]byte("key-001"))
		}), "digest"},
		{edited(saved(t, sound), func(tx *bbolt.Tx) error {
			return tx.Bucket(preparedBucket).Delete([]byte("last"))
		}), "digest"},
	} {
		before, _ := os.ReadFile(c.path)
		_, err := Open(t.Context(), c.path, Options{})
		wantText(t, err, c.want)
		wantText(t, err, c.path)
		if after, _ := os.ReadFile(c.path); !bytes.Equal(before, after) {
			t.Errorf("%s: the refused file was changed", c.want)
		}
	}
}

// The checks must accept every tree that bbolt builds, as it grows and shrinks.
func TestSoundFilesAreNeverRefused(t *testing.T) {
	path, random, ctx := filepath.Join(fastDir(t), "kv"), rand.New(rand.NewPCG(2, 2)), context.Background()
	want := map[string]string{}
	for round := range 60 {
		f := openAt(t, path, Options{})
		f.wantData(want)
		b := f.begin(fmt.Sprint(round))
		from, deletes := random.IntN(1500), round%20 >= 10
		for i := range 600 {
			key := fmt.Sprintf("%04d%0200d", (from+i)%1500, 0)
			got, err := b.Get(ctx, key, locks.Exclusive)
			if old, ok := want[key]; string(got) != old || ok && err != nil || !ok && !errors.Is(err, ErrNotFound) {
				t.Fatalf("round %d: got %q, %v; want %q", round, got, err, old)
			}
			if deletes != (random.IntN(50) == 0) {
				delete(want, key)
				check(t, b.Delete(ctx, key))
			} else {
				want[key] = strings.Repeat("v", random.IntN(300))
				check(t, b.Put(ctx, key, []byte(want[key])))
			}
		}
		f.prepare(b)
		check(t, errors.Join(b.Commit(), f.Close()))
	}
}

func FuzzDecodeRecord(f *testing.F) {
	f.Add(
		record{
			order:  300,
			writes: []locks.Write{{Key: "a", Value: []byte("1")}, {Key: "b"}, {Key: "c", Value: []byte{}}},
		}.encode(),
	)
	f.Add([]byte{1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1})
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := decodeRecord("id", b)
		if err != nil {
			wantErr(t, err, boltfile.ErrDamaged)
		} else if again, err := decodeRecord("id", r.encode()); err != nil || !reflect.DeepEqual(r, again) {
			t.Fatalf("%v became %v, %v", r, again, err)
		}
	})
}
