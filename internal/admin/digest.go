package admin

import (
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/optcommit/optcommit/internal/decide"
)

// Digest returns a hash of the replicated state, and the log index that it is
// for. Members have equal hashes at equal indexes. It reads the whole state.
func (d *Desk) Digest() (index uint64, sum string) {
	for {
		var snapshot io.WriterTo
		index = d.member.Status().Applied
		d.read(func(m *decide.Machine) { snapshot = m.Snapshot() })
		if d.member.Status().Applied == index {
			h := sha256.New()
			_, _ = snapshot.WriteTo(h) // a hash never fails
			return index, hex.EncodeToString(h.Sum(nil))
		}
	}
}
