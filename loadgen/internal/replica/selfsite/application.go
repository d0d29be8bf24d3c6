package selfsite

import (
	"io"
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/protocol/selfgroup"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

// application is a site as its member sees it.
type application struct {
	site   *Site
	urgent bool // the last opt-delivery may decide a vote
}

func (a *application) Decode(payload []byte) (batch, error) { return decode(payload) }
func (a *application) Admit(member.Client, batch) error     { return nil }
func (a *application) Advance(time.Duration, bool)          {}
func (a *application) TakeBack() bool                       { return true }
func (a *application) MayWait() bool                        { return !a.urgent }
func (a *application) Lead(leading bool)                    { a.site.step(func() { a.site.leading = leading }) }

func (a *application) OptDeliver(m optdelivery.Message[batch]) {
	a.urgent = slices.ContainsFunc(m.Body, func(m *selfgroup.Message) bool { return m.Kind != selfgroup.Outcome })
}

func (a *application) DefDeliver(delivered optdelivery.Message[batch]) {
	a.site.step(func() {
		for _, m := range delivered.Body {
			a.site.machine.Deliver(m)
		}
	})
}

func (a *application) Direct(from member.Client, payload []byte) error {
	ms, err := decode(payload)
	if err != nil {
		return err
	}
	a.site.step(func() {
		for _, m := range ms {
			if m.Kind == selfgroup.Request {
				a.site.callers.Store(m.Txn.Initiator, from.Sender)
			}
			a.site.machine.Hear(m)
		}
	})
	return nil
}

type snapshot batch

func (s snapshot) WriteTo(w io.Writer) (int64, error) {
	n, err := w.Write(encode(s...))
	return int64(n), err
}

func (a *application) Snapshot() io.WriterTo {
	var s snapshot
	a.site.step(func() { s = a.site.machine.Snapshot() })
	return s
}

func (a *application) Restore(r io.Reader) error {
	b, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	ms, err := decode(b)
	if err == nil {
		a.site.step(func() { a.site.machine.Restore(ms) })
	}
	return err
}
