package admin

import (
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/multicast/member"
)

// Desk serves operators at one member.
type Desk struct {
	member *member.Member[*txn.Command]
	read   func(func(*decide.Machine))

	mu    sync.Mutex // taken last
	heard map[uint64]time.Time
}

// NewDesk needs a function that lends the def-delivered state for one call.
func NewDesk(m *member.Member[*txn.Command], read func(func(*decide.Machine))) *Desk {
	return &Desk{member: m, read: read, heard: map[uint64]time.Time{}}
}

// Heard notes a call from a bound store. It never blocks.
func (d *Desk) Heard(store uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.heard[store] = time.Now()
}
