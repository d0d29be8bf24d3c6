package boltfile

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// The parts of bbolt's format, version 2, that CheckPages needs.
const (
	pageHeader   = 16 // ID 8, flags 2, count 2, overflow 4
	elementSize  = 16 // branch: offset 4, key size 4, child 8; leaf: flags 4, offset 4, key size 4, value size 4
	bucketHeader = 16 // root page 8, sequence 8; with root 0 the page follows inline
	metaSize     = 64 // root page at 16, page count at 40, transaction at 48, checksum at 56

	branchPage  = 1
	leafPage    = 2
	bucketEntry = 1
)

var native = binary.NativeEndian

// CheckPages checks the structure of the file at path, if there is one. Two
// things make this necessary. bbolt's Open walks the pages on a goroutine of its
// own, where damage ends the process. And given a damaged meta page it quietly
// uses the other one, which undoes a synced write. A power cut does not tear a
// meta page, since its content lies within one sector.
func CheckPages(ctx context.Context, path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("not a regular file")
	}
	if info.Size() == 0 {
		return nil
	}
	// Opened like this, bbolt reads only the meta pages, and keeps writers out.
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: Options().Timeout})
	if errors.Is(err, bolterrors.ErrTimeout) || errors.Is(err, fs.ErrPermission) {
		return err
	}
	if err != nil {
		return fmt.Errorf("not a BoltDB file, or its %w: %w", ErrDamaged, err)
	}
	defer func() { _ = db.Close() }()
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	p := pages{file: f, size: uint64(db.Info().PageSize)}
	var newest []byte
	for id := range uint64(2) {
		page, err := p.read(id, 1)
		if err != nil {
			return err
		}
		meta := page[pageHeader:][:metaSize]
		sum := fnv.New64a()
		sum.Write(meta[:56])
		if sum.Sum64() != native.Uint64(meta[56:]) {
			return badPage(id, "has a wrong checksum")
		}
		if newest == nil || native.Uint64(meta[48:]) > native.Uint64(newest[48:]) {
			newest = meta
		}
	}
	count := native.Uint64(newest[40:])
	if count > uint64(info.Size())/p.size {
		return fmt.Errorf("%w: the file is cut short", ErrDamaged)
	}
	p.used = make([]bool, count)
	return Guard(func() error { return p.walk(ctx, native.Uint64(newest[16:]), nil, nil) })
}

type pages struct {
	file *os.File
	size uint64
	used []bool
}

func badPage(id uint64, what string) error {
	return fmt.Errorf("%w: page %d %s", ErrDamaged, id, what)
}

func (p *pages) read(id, count uint64) ([]byte, error) {
	b := make([]byte, count*p.size)
	_, err := p.file.ReadAt(b, int64(id*p.size))
	return b, err
}

// walk checks the tree under page id, whose keys must start with first and stay
// below limit, where those are not nil.
func (p *pages) walk(ctx context.Context, id uint64, first, limit []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if id < 2 || id >= uint64(len(p.used)) {
		return badPage(id, "is out of range")
	}
	page, err := p.read(id, 1)
	if err != nil {
		return err
	}
	span := 1 + uint64(native.Uint32(page[12:]))
	if native.Uint64(page) != id || id+span > uint64(len(p.used)) {
		return badPage(id, "has a wrong header")
	}
	for i := range span {
		if p.used[id+i] {
			return badPage(id+i, "is used twice")
		}
		p.used[id+i] = true
	}
	if span > 1 {
		if page, err = p.read(id, span); err != nil {
			return err
		}
	}
	return p.walkElements(ctx, id, page, first, limit)
}

// walkElements leaves offsets that point outside page to Go's bounds checks.
func (p *pages) walkElements(ctx context.Context, id uint64, page, first, limit []byte) error {
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if kind != leafPage && (kind != branchPage || count == 0) {
		return badPage(id, "has a wrong header")
	}
	element := func(i int) (e, key, rest []byte) {
		e = page[pageHeader+i*elementSize:]
		fields := e
		if kind == leafPage {
			fields = e[4:]
		}
		rest = e[native.Uint32(fields):]
		size := native.Uint32(fields[4:])
		return e, rest[:size], rest[size:]
	}
	for i := range count {
		e, key, rest := element(i)
		next := limit
		if i+1 < count {
			_, next, _ = element(i + 1)
		}
		if len(key) == 0 || i == 0 && first != nil && !bytes.Equal(key, first) ||
			next != nil && bytes.Compare(key, next) >= 0 {
			return badPage(id, "has keys out of order")
		}
		var err error
		if kind == branchPage {
			err = p.walk(ctx, native.Uint64(e[8:]), key, next)
		} else if size := native.Uint32(e[12:]); native.Uint32(e) == bucketEntry {
			err = p.walkBucket(ctx, id, rest[:size:size])
		} else if native.Uint32(e) != 0 || uint64(size) > uint64(len(rest)) {
			err = badPage(id, "has a wrong element")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pages) walkBucket(ctx context.Context, id uint64, value []byte) error {
	inline := value[bucketHeader:]
	if root := native.Uint64(value); root != 0 {
		return p.walk(ctx, root, nil, nil)
	}
	if native.Uint16(inline[8:]) != leafPage {
		return badPage(id, "has a wrong bucket")
	}
	return p.walkElements(ctx, id, inline, nil, nil)
}
