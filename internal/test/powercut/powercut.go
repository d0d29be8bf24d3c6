// Package powercut is a disk for SQLite that keeps only what was synced.
package powercut

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"
	"testing"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/util/vfsutil"
	"github.com/ncruces/go-sqlite3/vfs"
)

// Disk is an SQLite VFS on top of the real one, for one database.
type Disk struct {
	vfs.VFS
	Name string // under which it is registered
	path string

	mu     sync.Mutex
	synced map[string][]byte // each file as of its last sync
	syncs  int
	off    bool
	full   bool
}

// New registers a disk for the database at path, which has no symbolic link.
func New(t testing.TB, path string) *Disk {
	d := &Disk{VFS: vfs.Find(""), Name: fmt.Sprint("powercut", rand.Uint64()), path: path, synced: map[string][]byte{}}
	vfs.Register(d.Name, d)
	t.Cleanup(func() { vfs.Unregister(d.Name) })
	return d
}

// Cut makes every sync fail from now on.
func (d *Disk) Cut() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
}

// SetFull makes writes fail for lack of space, or succeed again.
func (d *Disk) SetFull(full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = full
}

// Syncs counts the syncs that have succeeded.
func (d *Disk) Syncs() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.syncs
}

// Restore puts the files back as they were synced, if there was a cut. They must be closed.
func (d *Disk) Restore() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.off {
		return nil
	}
	d.off = false
	err := os.Remove(d.path + "-shm")
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	for _, name := range []string{d.path, d.path + "-wal"} {
		err = errors.Join(err, os.WriteFile(name, d.synced[name], 0o600))
	}
	return err
}

// OpenFilename implements [vfs.VFSFilename].
func (d *Disk) OpenFilename(name *vfs.Filename, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	inner, flags, err := vfsutil.WrapOpenFilename(d.VFS, name, flags)
	if err != nil {
		return nil, flags, err
	}
	return file{inner, d, name.String()}, flags, nil
}

// Delete implements [vfs.VFS].
func (d *Disk) Delete(name string, syncDir bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.off {
		delete(d.synced, name)
	}
	return d.VFS.Delete(name, syncDir)
}

type file struct {
	vfs.File
	disk *Disk
	name string
}

func (f file) SharedMemory() vfs.SharedMemory { return vfsutil.WrapSharedMemory(f.File) }

func (f file) WriteAt(p []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	if f.disk.full {
		return 0, sqlite3.FULL
	}
	return f.File.WriteAt(p, offset)
}

func (f file) Sync(vfs.SyncFlag) error {
	d := f.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.off {
		return sqlite3.IOERR_FSYNC
	}
	size, err := f.Size()
	if err != nil {
		return err
	}
	contents := make([]byte, size)
	if _, err := io.ReadFull(io.NewSectionReader(f.File, 0, size), contents); err != nil {
		return err
	}
	d.synced[f.name] = contents
	d.syncs++
	return nil
}
