package wire

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

// A frame of any type is refused, or survives being written and read again.
func FuzzReadFrame(f *testing.F) {
	run := &Run{Sender: 1, First: 2, Floor: 1, Stamp: 3, Messages: [][]byte{[]byte("vote")}}
	for _, m := range []Message{
		&Hello{Version: Version, Purpose: Purpose_PURPOSE_SEND, SenderKey: make([]byte, SenderKeySize)},
		&Welcome{Version: Version, Member: "a/1", Founders: []*Server{{Id: "a/1", Address: "127.0.0.1:1"}}},
		&Up{Runs: []*Run{run}, Direct: [][]byte{{1}}, Ping: []byte{1}},
		&Down{Delivered: 2, Status: &Status{Leading: true, Roster: &Roster{Version: 1}}},
		&Query{Txns: [][]byte{make([]byte, 28)}, Participant: "bank"},
		&Notice{Standing: &Standing{Participant: "bank", Owed: []*BranchRef{{Nonce: 1}}}},
	} {
		f.Add(AppendFrame(nil, m))
	}
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 4 << 10
		types := func() []Message {
			return []Message{new(Hello), new(Welcome), new(Up), new(Down), new(Query), new(Notice), new(Birth)}
		}
		twins := types()
		for i, m := range types() {
			if err := ReadFrame(bytes.NewReader(data), m, limit); err != nil {
				if !errors.Is(err, ErrMalformed) && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
					t.Fatalf("%T: an error of no known kind: %v", m, err)
				}
				continue
			}
			frame := AppendFrame(nil, m)
			if err := ReadFrame(bytes.NewReader(frame), twins[i], MaxFrame); err != nil ||
				!bytes.Equal(AppendFrame(nil, twins[i]), frame) {
				t.Fatalf("%T changed on its second reading: %v", m, err)
			}
		}
	})
}
