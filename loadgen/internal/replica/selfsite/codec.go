package selfsite

import (
	"errors"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfgroup"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// batch is messages, which are encoded one after the other. Their files last for one run.
type batch = []*selfgroup.Message

const (
	yesFlag = 1 << iota
	waitedFlag
)

func encode(ms ...*selfgroup.Message) (b []byte) {
	for _, m := range ms {
		flags := 0
		if m.Yes {
			flags |= yesFlag
		}
		if m.Waited {
			flags |= waitedFlag
		}
		b = append(b, replica.Txn{ID: m.Txn.ID, Plan: m.Txn.Plan}.Encode()...)
		b = replica.AppendInts(b, m.Txn.Stamp)
		b = replica.AppendInts(b, m.Txn.Initiator, int(m.Kind), m.Group, m.Replica, flags, len(m.Saw))
		for _, row := range m.Saw {
			b = replica.AppendText(replica.AppendInts(b, int64(row.Version), row.Amount), row.Writer)
		}
	}
	return b
}

func decode(b []byte) (ms batch, err error) {
	r := replica.NewReader(b)
	for r.More() {
		procedure := r.Txn()
		t := &selfgroup.Txn{ID: procedure.ID, Plan: procedure.Plan, Stamp: time.Duration(r.Int()), Initiator: int(r.Int())}
		m := &selfgroup.Message{Txn: t, Kind: selfgroup.Kind(r.Int()), Group: int(r.Int()), Replica: int(r.Int())}
		flags := r.Int()
		m.Yes, m.Waited = flags&yesFlag != 0, flags&waitedFlag != 0
		for range r.Count() {
			m.Saw = append(m.Saw, selfgroup.Row{Version: uint64(r.Int()), Amount: r.Int(), Writer: r.Text()})
		}
		if step, ok := stepOf(t, m.Group); !ok || m.Yes && len(m.Saw) != len(step.Ops) {
			return nil, errors.New("a message does not fit its transaction")
		}
		ms = append(ms, m)
	}
	return ms, r.End()
}

func stepOf(t *selfgroup.Txn, group int) (workload.Step, bool) {
	i := slices.IndexFunc(t.Plan, func(s workload.Step) bool { return s.Participant == group })
	if i < 0 {
		return workload.Step{}, false
	}
	return t.Plan[i], true
}

// pack passes messages on in as few payloads as can hold them.
func pack(ms batch, send func(payload []byte)) {
	var payload []byte
	for _, m := range ms {
		next := encode(m)
		if len(payload)+len(next) > wire.MaxMessage {
			send(payload)
			payload = nil
		}
		payload = append(payload, next...)
	}
	send(payload)
}

func writers(rows []selfgroup.Row) (saw []string) {
	for _, row := range rows {
		saw = append(saw, row.Writer)
	}
	return saw
}
