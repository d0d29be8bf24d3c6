package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"time"
)

// A sender keeps at most this much that it does not know to be def-delivered.
const (
	WindowMessages = 1 << 15
	WindowBytes    = 8 << 20
)

// SenderKeySize is the length of Hello.SenderKey.
const SenderKeySize = 16

// Digest derives a 64-bit identifier, never 0, from data.
func Digest(data []byte) uint64 {
	sum := sha256.Sum256(data)
	return max(1, binary.BigEndian.Uint64(sum[:]))
}

// GapLeap is how far recovery from a disaster moves cluster time: further than a
// survivor can have lagged.
const GapLeap = 5 * 365 * 24 * time.Hour
