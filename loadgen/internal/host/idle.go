package host

import (
	"fmt"
	"path/filepath"
	"syscall"
	"time"

	"github.com/optcommit/optcommit/participantlib/kv"
)

// AddIdle connects the ith idle client. It has its own socket and kv store, and
// is never given any work.
func (h *Host) AddIdle(i int, _ *None) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	party := fmt.Sprint("idle", i+1)
	client, err := h.connect(party)
	if err != nil {
		return err
	}
	name := fmt.Sprintf("loadgen_%s_%s", h.site.Tag, party)
	opened, err := kv.Open(h.ctx, client, name, filepath.Join(h.site.Dir, party+".db"), kv.Options{})
	if err != nil {
		return fmt.Errorf("open %s: %w", party, err)
	}
	h.onClose(opened.Close)
	h.watch(party, opened.Done(), opened.Err)
	return nil
}

// ProcessorTime returns the user and system time that the process has used.
func (h *Host) ProcessorTime(_ None, used *time.Duration) error {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	*used = time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	return err
}
