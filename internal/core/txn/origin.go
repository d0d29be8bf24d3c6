package txn

import (
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/optcommit/optcommit/internal/core/history"
)

// An ID can name a log entry that was def-delivered before its transaction began: its
// origin. A log that lacks that entry cannot speak for the transaction. Since a store
// keeps the ID with each prepared branch, this is known even after a restart.
//
// The origin takes the first 6 of the 14 random bytes: the reign (12 bits), the time
// from the entry to the deadline in units of history.Rounding (12 bits), and a
// checksum of the other 25 bytes (24 bits), which tells it from random ones. One ID
// in 16 million from the first release seems to have an origin. If its branch is left
// to recovery, that store takes the cluster for restored until the branch is finished by hand.

const (
	originAt   = 14
	checksumAt = 17
	offsetBits = 24 - history.ReignBits
)

func (id ID) checksum() [3]byte {
	sum := crc32.Update(crc32.ChecksumIEEE(id[:checksumAt]), crc32.IEEETable, id[checksumAt+3:])
	return [3]byte{byte(sum >> 16), byte(sum >> 8), byte(sum)}
}

// WithOrigin returns the ID with an origin, or with none if p is none or does not fit.
func (id ID) WithOrigin(p history.Position) ID {
	offset := (id.Deadline() - p.Stamp + history.Rounding - 1) / history.Rounding
	if p.Reign == 0 || offset < 0 || offset >= 1<<offsetBits {
		if id.checksum() == [3]byte(id[checksumAt:]) { // by chance
			id[checksumAt]++
		}
		return id
	}
	binary.BigEndian.PutUint32(id[originAt:], (uint32(p.Reign)<<offsetBits|uint32(offset))<<8)
	sum := id.checksum()
	copy(id[checksumAt:], sum[:])
	return id
}

// Origin returns the ID's, with its stamp rounded down, or the zero value.
func (id ID) Origin() history.Position {
	if id.checksum() != [3]byte(id[checksumAt:]) {
		return history.Position{}
	}
	packed := binary.BigEndian.Uint32(id[originAt:]) >> 8
	offset := time.Duration(packed&(1<<offsetBits-1)) * history.Rounding
	return history.Position{Reign: uint16(packed >> offsetBits), Stamp: id.Deadline() - offset}
}
