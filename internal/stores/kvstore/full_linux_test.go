package kvstore

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/optcommit/optcommit/locks"
)

// The disk is filled by a child process, for which alone the limit holds: a
// small file system if it may mount one, or else a limit on the size of files.
func TestFullDiskStopsTheStoreAndLosesNothing(t *testing.T) {
	const dirVariable, room = "KVSTORE_TEST_FULL_DIR", 1 << 20
	dir := os.Getenv(dirVariable)
	if dir == "" {
		child := func(namespaces *syscall.SysProcAttr) *exec.Cmd {
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
			cmd.Env = append(os.Environ(), dirVariable+"="+t.TempDir(), fmt.Sprint("KVSTORE_TEST_MOUNT=", namespaces != nil))
			cmd.SysProcAttr = namespaces
			return cmd
		}
		for _, cmd := range []*exec.Cmd{child(nil), child(&syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS})} {
			out, err := cmd.CombinedOutput()
			if cmd.SysProcAttr != nil && errors.Is(err, os.ErrPermission) {
				t.Log("mounting is not permitted, so only the limit on file size was tested")
				continue
			}
			t.Logf("%s", out)
			check(t, err)
		}
		return
	}

	var full error = syscall.ENOSPC
	makeRoom := func() error { return syscall.Mount("", dir, "", syscall.MS_REMOUNT, "size=128m") }
	if os.Getenv("KVSTORE_TEST_MOUNT") != "true" ||
		syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", room)) != nil {
		var usual syscall.Rlimit
		check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
		// bbolt grows a file by 16 MiB at a time.
		check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 16<<20 + room, Max: usual.Max}))
		full, makeRoom = syscall.EFBIG, func() error { return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual) }
	}
	f, want := openAt(t, filepath.Join(dir, "kv"), Options{}), map[string]string{}
	for i := 0; ; i++ {
		id, value := fmt.Sprintf("%04d", i), strings.Repeat(fmt.Sprint(i%10), 100<<10)
		b := f.begin(id, id, value)
		if _, err := b.Prepare(t.Context()); err != nil {
			t.Log(err)
			wantText(t, err, full.Error())
			break
		}
		check(t, b.Commit())
		want[id] = value
	}
	<-f.Done()
	_, err := f.Begin("late", locks.Txn{}, nil)
	wantText(t, err, full.Error())
	check(t, errors.Join(f.Close(), makeRoom()))

	f = openAt(t, f.path, Options{})
	if len(want) < 2 || f.Prepared() != 1 {
		t.Fatalf("%d commits, and %v in doubt; want the last commit", len(want), f.Recovered())
	}
	check(t, f.Resolve(f.Recovered()[0], true))
	f.wantData(want)
}
