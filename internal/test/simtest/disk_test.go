package simtest

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"
)

var errDisk = errors.New("simulated disk fault")

// disk is a boltfile.Disk for one life of a machine. A write spends virtual time
// before it reaches the file and again before it returns, so a power cut can lose
// it, or keep it without its caller knowing.
type disk struct {
	power context.Context

	mu        sync.Mutex // never held while time passes
	latency   time.Duration
	slowUntil time.Time         // no write lands before this
	failIn    int               // if positive, counts down to the write that fails
	failLate  bool              // that write reaches the file all the same
	synced    map[string][]byte // the last synced image of each file that is ahead of it
}

func (d *disk) Write(path string, synced bool, write func() error) error {
	d.mu.Lock()
	wait := max(d.latency, time.Until(d.slowUntil))
	d.mu.Unlock()
	sleep(d.power, wait)
	if err := d.land(path, synced, write); err != nil {
		return err
	}
	if !sleep(d.power, d.latency/4) {
		return errDisk
	}
	return nil
}

func (d *disk) land(path string, synced bool, write func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failIn--
	fails := d.failIn == 0
	if d.power.Err() != nil || fails && !d.failLate {
		return errDisk
	}
	if _, ahead := d.synced[path]; !synced && !ahead {
		image, err := os.ReadFile(path)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		d.synced[path] = image
	}
	if err := write(); err != nil {
		return err
	}
	if synced {
		delete(d.synced, path)
	}
	if fails {
		return errDisk
	}
	return nil
}

// stall holds back the writes that start within d.
func (d *disk) stall(duration time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.slowUntil = time.Now().Add(duration)
}

// fail makes the nth write from now fail.
func (d *disk) fail(n int, late bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failIn, d.failLate = n, late
}

// dropUnsynced leaves what a power cut would. The files must be closed.
func (d *disk) dropUnsynced() (err error) {
	for path, image := range d.synced {
		err = errors.Join(err, os.WriteFile(path, image, 0o600))
	}
	return err
}
