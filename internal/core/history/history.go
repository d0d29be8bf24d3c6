// Package history tells whether a log still holds an entry that somebody saw in it.
//
// Old copies of a group's directories make a healthy group that has lost commits.
// It uses the lost indexes, terms and stamps again, so none of those can show the
// loss. Each reign, one leader's stretch of leading, therefore has a random ID,
// which its entries carry:
//
//	the true log    ── a ──┬── a ──────── b ──▶      a client saw (b, 90 s)
//	the copy               └── c ──────────────▶     which this log will never hold
//
// The package does no I/O and reads no clock.
package history

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/wire"
)

const (
	// ReignBits is the size of a reign's ID. It is small so that a Position fits
	// into a transaction's ID. One loss in 4,095 goes unnoticed for it.
	ReignBits = 12
	// Rounding is how far a Position's stamp may lie before its entry's.
	Rounding = 100 * time.Millisecond
	// maxReigns are remembered. Nothing is known of older entries.
	maxReigns = 128
)

// Position names a committed entry. With Reign 0 it names none.
type Position struct {
	Reign uint16
	Stamp time.Duration
}

// History sums up the entries that a member has applied. The zero value is that of
// an empty log.
type History struct {
	floor  time.Duration // entries stamped up to here may be missing from reigns
	reigns []Position    // each one's last entry, the oldest first; no stamp is before floor
}

// From returns the history of a log of which nothing is known up to floor.
func From(floor time.Duration) History { return History{floor: floor} }

// Append notes an entry, and reports whether it begins a reign.
func (h *History) Append(entry Position) (began bool) {
	if n := len(h.reigns); n > 0 && h.reigns[n-1].Reign == entry.Reign {
		h.reigns[n-1] = entry
		return false
	}
	if len(h.reigns) == maxReigns {
		h.floor, h.reigns = h.reigns[0].Stamp, slices.Delete(h.reigns, 0, 1)
	}
	h.reigns = append(h.reigns, entry)
	return true
}

// Last returns the position of the last entry.
func (h *History) Last() Position {
	if len(h.reigns) == 0 {
		return Position{Stamp: h.floor}
	}
	return h.reigns[len(h.reigns)-1]
}

// NewReign returns an ID that no remembered reign has.
func (h *History) NewReign() uint16 {
	for {
		id := 1 + rand.N[uint16](1<<ReignBits-1)
		if !slices.ContainsFunc(h.reigns, func(p Position) bool { return p.Reign == id }) {
			return id
		}
	}
}

// Verdict is what a history says of a position.
type Verdict uint8

// The verdicts.
const (
	Behind Verdict = iota // the log has not come that far yet
	Holds                 // or the position is too old to tell
	Lost
)

// Judge looks for p. current says that the last entry was written after p was
// known: the log has then passed p, whatever the stamps say.
func (h *History) Judge(p Position, current bool) Verdict {
	switch {
	case p.Reign == 0 || p.Stamp <= h.floor,
		slices.ContainsFunc(h.reigns, func(r Position) bool { return r.Reign == p.Reign && r.Stamp >= p.Stamp }):
		return Holds
	case current || h.Last().Stamp > p.Stamp+Rounding:
		return Lost
	}
	return Behind
}

// Encode converts the history for the wire.
func (h *History) Encode() *wire.History {
	w := &wire.History{Floor: int64(h.floor)}
	for _, r := range h.reigns {
		w.Reigns = append(w.Reigns, &wire.Reign{Id: uint32(r.Reign), Last: int64(r.Stamp)})
	}
	return w
}

// Decode reads what Encode wrote.
func Decode(w *wire.History) History {
	h := From(time.Duration(w.Floor))
	for _, r := range w.Reigns {
		h.Append(Position{uint16(r.Id), time.Duration(r.Last)})
	}
	return h
}
