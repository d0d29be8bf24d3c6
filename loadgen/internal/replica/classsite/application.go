package classsite

import (
	"bytes"
	"encoding/gob"
	"errors"
	"io"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/protocol/classes"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
	"github.com/optcommit/optcommit/multicast/member"
	"github.com/optcommit/optcommit/optdelivery"
)

type delivery = optdelivery.Message[classes.Message]

// application is a site as its member sees it.
type application struct {
	site    *Site
	mayWait bool // of the last opt-delivery

	// These count on a leader.
	coming  int  // urgent messages that are opt-delivered and not def-delivered
	awaited bool // the present log entry has one that a follower may be waiting for
}

func (a *application) Decode(b []byte) (classes.Message, error)   { return decode(b, a.site.Size) }
func (a *application) Admit(member.Client, classes.Message) error { return nil }
func (a *application) MayWait() bool                              { return a.mayWait }
func (a *application) Lead(leading bool)                          { a.site.step(func() { a.site.leading = leading }) }

func (a *application) Direct(member.Client, []byte) error {
	return errors.New("a replica takes no direct messages")
}

// urgent is false for Done, which the others heed on opt-delivery.
func urgent(m classes.Message) bool { return m.Kind != classes.Done }

func withCaller(m delivery) classes.Message {
	m.Body.Txn.Caller = uint64(m.Sender)
	return m.Body
}

func (a *application) OptDeliver(m delivery) {
	if a.mayWait = !urgent(m.Body); !a.mayWait {
		a.coming++
	}
	a.site.step(func() { a.site.machine.OptDeliver(withCaller(m)) })
}

func (a *application) DefDeliver(m delivery) {
	if urgent(m.Body) {
		a.coming--
		a.awaited = a.awaited || m.Body.Kind != classes.Nothing
	}
	a.site.step(func() { a.site.machine.DefDeliver(withCaller(m)) })
}

func (a *application) TakeBack() bool {
	a.coming = 0
	a.site.step(a.site.machine.TakeBack)
	return true
}

// Advance adds a log entry if none is on its way. Raft tells followers of a commit with the
// next entry, or else after 20 to 40 ms. In the product only the leader answers, but here a
// master may be a follower.
func (a *application) Advance(time.Duration, bool) {
	a.site.step(func() {
		if a.site.leading && a.awaited && a.coming == 0 && a.site.Size > 1 {
			a.site.nudge.Raise()
		}
	})
	a.awaited = false
}

// snapshot holds the data as the procedures that made it. They are read later than the
// machine's state, and may be ahead of it, as the data of a restarted replica may.
type snapshot struct {
	Machine classes.Snapshot
	Journal []replica.Txn

	data *replica.Data
}

func (a *application) Snapshot() io.WriterTo {
	s := &snapshot{data: a.site.Data}
	a.site.step(func() { s.Machine = a.site.machine.Snapshot() })
	return s
}

func (s *snapshot) WriteTo(w io.Writer) (int64, error) {
	err := s.data.Journal(0, func(e replica.Effects) bool { s.Journal = append(s.Journal, e.Txn); return true })
	var b bytes.Buffer
	if err = errors.Join(err, gob.NewEncoder(&b).Encode(s)); err != nil {
		return 0, err
	}
	return b.WriteTo(w)
}

func (a *application) Restore(r io.Reader) error {
	var s snapshot
	if err := gob.NewDecoder(r).Decode(&s); err != nil {
		return err
	}
	a.site.step(func() {
		clear(a.site.tentative)
		for _, t := range s.Journal {
			a.site.commitLocked(classes.Txn{ID: t.ID, Plan: t.Plan})
		}
		a.site.machine.Restore(s.Machine)
	})
	return nil
}
