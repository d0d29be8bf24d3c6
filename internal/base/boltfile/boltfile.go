// Package boltfile holds what the Raft log and the kv store share in their use
// of bbolt: options, record checksums, and turning damage into errors.
package boltfile

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
)

// ErrDamaged marks data that fails its checksum or cannot be parsed.
var ErrDamaged = errors.New("data is damaged")

// Options returns the options with which every file is opened.
func Options() *bbolt.Options {
	o := &bbolt.Options{
		Timeout:        200 * time.Millisecond, // a second process would wait for ever
		NoFreelistSync: true,
		FreelistType:   bbolt.FreelistMapType,
	}
	if runtime.GOOS != "windows" { // there the file itself would grow to this size
		o.InitialMmapSize = 1 << 30 // remapping stalls every reader
	}
	return o
}

// Guard runs f. bbolt trusts its pages, and panics or faults on bad ones; Guard
// reports that as ErrDamaged.
func Guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, p)
		}
	}()
	return f()
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sum returns the CRC-32C of the parts, one after the other.
func Sum(parts ...[]byte) uint32 {
	var sum uint32
	for _, p := range parts {
		sum = crc32.Update(sum, castagnoli, p)
	}
	return sum
}

// Seal returns value followed by a checksum of key and value.
func Seal(key, value []byte) []byte {
	sealed := append(make([]byte, 0, len(value)+4), value...)
	return binary.BigEndian.AppendUint32(sealed, Sum(key, value))
}

// Unseal checks what Seal made, and returns the value as a part of sealed.
func Unseal(key, sealed []byte) ([]byte, error) {
	n := len(sealed) - 4
	if n < 0 || binary.BigEndian.Uint32(sealed[n:]) != Sum(key, sealed[:n]) {
		return nil, fmt.Errorf("%w: wrong checksum", ErrDamaged)
	}
	return sealed[:n], nil
}

// SyncDir makes the names in a directory durable. bbolt syncs a new file, but
// not the entry that leads to it.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" { // directories cannot be synced there
		return nil
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// Disk stands between a store and its file. Every write transaction is one call
// of Write, so a test can slow it, fail it or note what a power cut would leave,
// and an experiment can count syncs. synced is false if the file was opened
// without syncs.
type Disk interface {
	Write(path string, synced bool, write func() error) error
}

type diskKey struct{}

// WithDisk returns a context that makes the stores opened with it use d.
func WithDisk(ctx context.Context, d Disk) context.Context {
	return context.WithValue(ctx, diskKey{}, d)
}

// Writer returns the function through which a store runs each write transaction
// on the file that it opened at path with o.
func Writer(ctx context.Context, path string, o *bbolt.Options) func(write func() error) error {
	d, ok := ctx.Value(diskKey{}).(Disk)
	if !ok {
		return Guard
	}
	return func(write func() error) error {
		return d.Write(path, !o.NoSync, func() error { return Guard(write) })
	}
}
