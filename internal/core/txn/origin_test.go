package txn

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/history"
)

func TestOriginComesBackRoundedDown(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 10_000 {
		p := history.Position{Reign: uint16(1 + r.IntN(4095)), Stamp: time.Duration(r.Int64N(int64(1000 * time.Hour)))}
		plain := NewID(7, p.Stamp+time.Millisecond+time.Duration(r.Int64N(int64(MaxAhead))))
		id := plain.WithOrigin(p)
		got := id.Origin()
		if got.Reign != p.Reign || got.Stamp > p.Stamp || got.Stamp <= p.Stamp-history.Rounding {
			t.Fatalf("%v came back as %v", p, got)
		}
		if id.Cluster() != 7 || id.Deadline() != plain.Deadline() || [8]byte(id[20:]) != [8]byte(plain[20:]) {
			t.Fatalf("%s became %s", plain, id)
		}
	}
}

func TestIDWithoutAnOriginHasNone(t *testing.T) {
	id := ID{20: 1, 27: 9}
	id[11] = 1 // a deadline of about a minute
	for _, p := range []history.Position{{}, {Reign: 1, Stamp: time.Hour}, {Reign: 1, Stamp: -time.Hour}} {
		if got := id.WithOrigin(p); got != id || got.Origin() != (history.Position{}) {
			t.Errorf("with %v, %s has the origin %v", p, got, got.Origin())
		}
	}
}

func TestRandomBytesThatLookLikeAnOriginAreChanged(t *testing.T) {
	unlucky := NewID(7, time.Minute).WithOrigin(history.Position{Reign: 1, Stamp: time.Second})
	if got := unlucky.WithOrigin(history.Position{}).Origin(); got != (history.Position{}) {
		t.Errorf("it has the origin %v", got)
	}
}
