package pulsesite

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
)

// link carries a gob stream in each direction. A message goes in pieces, since one that
// brings a node up to date can be of any size. Only its last piece is shorter than pieceSize.
type link struct {
	*replica.Link
	in, out bytes.Buffer
	decoder *gob.Decoder
	encoder *gob.Encoder
}

const pieceSize = 16 << 10

func newLink(to *replica.Link) *link {
	l := &link{Link: to}
	l.decoder, l.encoder = gob.NewDecoder(&l.in), gob.NewEncoder(&l.out)
	return l
}

func (l *link) send(m pulse.Message) error {
	if err := l.encoder.Encode(&m); err != nil {
		return err
	}
	for more := true; more; {
		piece := slices.Clone(l.out.Next(pieceSize))
		l.Send(piece)
		more = len(piece) == pieceSize
	}
	return nil
}

func (l *link) receive(pieces [][]byte, each func(pulse.Message) error) error {
	for _, piece := range pieces {
		if l.in.Write(piece); len(piece) == pieceSize {
			continue
		}
		var m pulse.Message
		if err := l.decoder.Decode(&m); err != nil {
			return fmt.Errorf("a message of replica %d: %w", l.Peer, err)
		}
		if err := each(m); err != nil {
			return err
		}
	}
	return nil
}
