package member

import (
	"fmt"

	"github.com/hashicorp/raft"
	"github.com/klauspost/compress/s2"

	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// packAbove is the size from which runs are compressed. Messages in a batch
	// are much alike, and BoltDB rewrites the last few entries at every append,
	// so each byte saved here is saved several times on every member.
	packAbove   = 1 << 10
	maxUnpacked = 4 * wire.MaxFrame
)

func encodeEntry(entry *wire.Entry) []byte {
	if runs := (&wire.Entry{Runs: entry.Runs}); runs.SizeVT() > packAbove {
		entry.Runs, entry.Packed = nil, s2.EncodeSnappy(nil, wire.Append(nil, runs))
	}
	return wire.Append(nil, entry)
}

func parseEntry(l *raft.Log) (*wire.Entry, error) {
	entry := new(wire.Entry)
	err := entry.UnmarshalVTUnsafe(l.Data)
	if err == nil {
		err = checkVersion("a log entry", entry.Version, wire.Newest)
	}
	if err == nil && len(entry.Packed) > 0 {
		entry.Runs, err = unpack(entry.Packed)
	}
	if err != nil {
		return nil, fmt.Errorf("log entry %d: %w", l.Index, err)
	}
	return entry, nil
}

func unpack(packed []byte) ([]*wire.Run, error) {
	if size, err := s2.DecodedLen(packed); err != nil || size > maxUnpacked {
		return nil, fmt.Errorf("its messages do not unpack within the limit of %d bytes", maxUnpacked)
	}
	raw, err := s2.Decode(nil, packed)
	if err != nil {
		return nil, err
	}
	var inner wire.Entry
	err = inner.UnmarshalVTUnsafe(raw)
	return inner.Runs, err
}
