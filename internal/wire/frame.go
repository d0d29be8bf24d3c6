// Package wire holds the Protocol Buffers messages that are sent and stored, and
// their framing. Run scripts/generate after changing a .proto file.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	// Version is that of the greeting, which every release can read.
	Version = 1
	// Newest is the version of the protocol and the log that this program speaks, with
	// all before it. Version 2 adds early votes, lists that a callee closes, and revocation.
	Newest = 2
	// MaxFrame bounds what a peer can make a reader allocate.
	MaxFrame = 1 << 20
	// MaxMessage bounds one multicast or direct message.
	MaxMessage = 64 << 10
	// EntryBytes is the size at which a leader ends a log entry.
	EntryBytes = 256 << 10
	// FrameBytes is the size at which a writer ends a frame. Nothing of a frame is
	// used until all of it has come, so a slow path needs small ones.
	FrameBytes = 16 << 10
	// MaxReply bounds a member's direct message, which shares a frame with others.
	MaxReply = MaxFrame / 2
)

// These errors choose the code with which a peer is refused.
var (
	ErrMalformed = errors.New("malformed frame") // too large, or does not parse
	ErrLimit     = errors.New("the limit")
	ErrNewer     = errors.New("it may be from a newer version")
)

// Message is any message of this package but those of admin.proto.
type Message interface {
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVTUnsafe([]byte) error
}

// Append appends the encoding of m to b.
func Append(b []byte, m Message) []byte {
	start, size := len(b), m.SizeVT()
	b = slices.Grow(b, size)[:start+size]
	if _, err := m.MarshalToSizedBufferVT(b[start:]); err != nil {
		panic(err) // none of these messages has a field that can fail
	}
	return b
}

// AppendFrame appends the length of m, and m.
func AppendFrame(b []byte, m Message) []byte {
	start := len(b)
	b = Append(append(b, 0, 0, 0, 0), m)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	return b
}

// ReadFrame reads one frame of at most limit bytes into m. The bytes and strings
// in m share one buffer, which keeping any of them keeps alive.
func ReadFrame(r io.Reader, m Message, limit int) error {
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return err
	}
	size := binary.BigEndian.Uint32(head[:])
	if int64(size) > int64(limit) {
		return fmt.Errorf("%w: %d bytes, and the frame size limit is %d", ErrMalformed, size, limit)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	if err := m.UnmarshalVTUnsafe(body); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return nil
}

// Batch returns the start of messages that belongs in one frame.
func Batch(messages [][]byte) [][]byte { return Take(messages, FrameBytes) }

// Take returns the shortest start of messages that has limit bytes, or all of them.
func Take(messages [][]byte, limit int) [][]byte {
	size := 0
	for i, m := range messages {
		if size += len(m) + 4; size >= limit {
			return messages[: i+1 : i+1]
		}
	}
	return slices.Clip(messages)
}
