package txtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.etcd.io/bbolt"
)

// rig is the cluster as its clients see it. Its exported methods are participantlib's to call.
//
// A database server lists the prepared branches of running tests, of ended ones and of real
// clusters alike. So each cluster locks a file while it runs, and leaves that behind if it may
// have left a branch. Only a file that is there, and is not locked, allows a rollback.
type rig struct {
	lock *bbolt.DB // empty; it is opened for its lock, which works on every system

	mu           sync.Mutex
	faults       []Fault // that no commit has taken
	leftPrepared bool
}

func lockPath(cluster uint64) string {
	return filepath.Join(os.TempDir(), fmt.Sprintf("optcommit-txtest-%016x", cluster))
}

func newRig(cluster uint64) (*rig, error) {
	lock, err := bbolt.Open(lockPath(cluster), 0o600, &bbolt.Options{Timeout: time.Second})
	return &rig{lock: lock}, err
}

func (r *rig) Abandoned(cluster uint64) bool {
	lock, err := bbolt.Open(lockPath(cluster), 0, &bbolt.Options{ReadOnly: true, Timeout: time.Nanosecond})
	return err == nil && lock.Close() == nil
}

func (r *rig) LeftPrepared() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.leftPrepared = true
}

func (r *rig) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	path := r.lock.Path()
	err := r.lock.Close()
	if !r.leftPrepared {
		err = errors.Join(err, os.Remove(path))
	}
	if len(r.faults) > 0 {
		err = errors.Join(err, fmt.Errorf("no commit took the faults %q", r.faults))
	}
	return err
}
