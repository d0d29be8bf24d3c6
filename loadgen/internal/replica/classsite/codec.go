package classsite

import (
	"errors"

	"github.com/optcommit/optcommit/loadgen/internal/protocol/classes"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
)

func procedure(t classes.Txn) replica.Txn { return replica.Txn{ID: t.ID, Plan: t.Plan} }

// encode leaves out the caller, which is the message's sender. Its files last for one run.
func encode(m classes.Message) []byte {
	b := replica.AppendInts(nil, m.Kind)
	if m.Kind == classes.Propose {
		return append(b, procedure(m.Txn).Encode()...)
	}
	return replica.AppendInts(replica.AppendText(b, m.ID), uint64(m.From), uint64(m.Seat), m.At)
}

func decode(b []byte, seats int) (m classes.Message, err error) {
	r := replica.NewReader(b)
	if m.Kind = classes.Kind(r.Int()); m.Kind != classes.Propose {
		m.ID, m.From, m.Seat, m.At = r.Text(), classes.Life(r.Int()), int(r.Int()), uint64(r.Int())
		if m.Kind > classes.Nothing || m.Seat < 0 || m.Seat >= seats {
			return m, errors.New("a message has an unknown kind or seat")
		}
		return m, r.End()
	}
	t := r.Txn()
	m.Txn = classes.Txn{ID: t.ID, Plan: t.Plan}
	for range t.Ops() {
		return m, r.End()
	}
	return m, errors.New("a transaction declares no class")
}

func encodeReply(e replica.Effects) []byte {
	b := replica.AppendText(nil, e.ID)
	for _, writer := range e.Saw {
		b = replica.AppendText(b, writer)
	}
	return b
}

func decodeReply(b []byte) (id string, saw []string, err error) {
	r := replica.NewReader(b)
	for id = r.Text(); r.More(); {
		saw = append(saw, r.Text())
	}
	return id, saw, r.End()
}
