package storetest

import "sync"

// logDisk is the member's disk. While it is stalled, the member announces opt-commits and
// decides nothing.
type logDisk struct {
	mu      sync.Mutex
	stalled chan struct{} // nil while writes pass
	err     error
}

func (d *logDisk) Write(_ string, _ bool, write func() error) error {
	d.mu.Lock()
	stalled := d.stalled
	d.mu.Unlock()
	if stalled != nil {
		<-stalled
	}
	d.mu.Lock()
	err := d.err
	d.mu.Unlock()
	if err != nil {
		return err
	}
	return write()
}

func (d *logDisk) stall() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stalled = make(chan struct{})
}

// resume ends a stall. From then on, writes fail with err unless that is nil.
func (d *logDisk) resume(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err = err; d.stalled != nil {
		close(d.stalled)
		d.stalled = nil
	}
}
