package adminserver

import (
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/optcommit/optcommit/internal/core/decide"
)

// Digest returns a hash of the replicated state, and the log index that it is
// for. Members have equal hashes at equal indexes. It reads the whole state.
func (h *Handler) Digest() (index uint64, sum string) {
	for {
		var snapshot io.WriterTo
		index = h.member.Status().Applied
		h.read(func(m *decide.Machine) { snapshot = m.Snapshot() })
		if h.member.Status().Applied == index {
			hash := sha256.New()
			_, _ = snapshot.WriteTo(hash) // a hash never fails
			return index, hex.EncodeToString(hash.Sum(nil))
		}
	}
}
