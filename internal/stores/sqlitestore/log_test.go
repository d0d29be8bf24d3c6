package sqlitestore

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/util/vfsutil"
	"github.com/ncruces/go-sqlite3/vfs"
)

// forgetful treats the log as Linux does. What a failed sync should have written can still
// be read, but no later sync takes it to the disk, unless it is written again.
type forgetful struct {
	vfs.VFS
	failing     bool
	dirty, lost map[int64]bool // offsets of bytes
}

func (d *forgetful) OpenFilename(name *vfs.Filename, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	f, flags, err := vfsutil.WrapOpenFilename(d.VFS, name, flags)
	if err == nil && flags&vfs.OPEN_WAL != 0 {
		f = forgetfulLog{f, d}
	}
	return f, flags, err
}

type forgetfulLog struct {
	vfs.File
	disk *forgetful
}

func (f forgetfulLog) WriteAt(p []byte, offset int64) (int, error) {
	for i := range int64(len(p)) {
		f.disk.dirty[offset+i] = true
	}
	return f.File.WriteAt(p, offset)
}

func (f forgetfulLog) Sync(flags vfs.SyncFlag) error {
	for offset := range f.disk.dirty {
		f.disk.lost[offset] = f.disk.failing
	}
	if clear(f.disk.dirty); f.disk.failing {
		return sqlite3.IOERR_FSYNC
	}
	return f.File.Sync(flags)
}

// The reader keeps Close from emptying the log, as an exit without Close would. It also stops any checkpoint.
func TestFailedSyncLeavesNoHoleBeforeLaterVotes(t *testing.T) {
	r := newRig(t, pairs)
	disk := &forgetful{VFS: r.disk, dirty: map[int64]bool{}, lost: map[int64]bool{}}
	r.shut()
	vfs.Register(r.disk.Name, disk)
	r.openAt(r.path)
	r.outside("UPDATE t SET v = 0") // starts the log, whose head has a sync of its own
	var voted *Branch
	r.stranger(func(reader *conn) {
		r.check(reader.Exec("BEGIN; SELECT * FROM t"))
		disk.failing = true
		failed := r.work("INSERT INTO t VALUES (4, zeroblob(100000))")
		if _, err := failed.Prepare(t.Context(), false); !errors.Is(err, sqlite3.IOERR_FSYNC) {
			t.Fatalf("prepare: %v", err)
		}
		r.shut()
		disk.failing = false
		r.openAt(r.path)
		r.check(r.Resolve(failed.id, false))
		voted = r.lent("UPDATE t SET v = 1")
		r.disk.Cut()
		r.shut()
	})
	r.check(r.disk.Restore())
	log, err := os.ReadFile(r.path + "-wal")
	r.check(err)
	for i := range log {
		if disk.lost[int64(i)] {
			log[i] = 0
		}
	}
	r.check(os.WriteFile(r.path+"-wal", log, 0o600))
	r.openAt(r.path)
	if got := r.Recovered(); !slices.Equal(got, []string{voted.id}) {
		t.Fatalf("prepared are %v, want %s", got, voted.id)
	}
	r.check(r.Resolve(voted.id, true))
	r.expect("SELECT v FROM t", "[[1] [1] [1]]")
}
