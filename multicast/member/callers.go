package member

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// refusalBurst bounds the log lines of one reason in a second. A refused caller needs no certificate.
const refusalBurst = 10

// Caller is a sender or another member that is connected to this one.
type Caller struct {
	Claims  certs.Claims
	Key     string // as in [Revocation]
	Issuer  string
	Address string
	Version int    // the newest of the protocol that it says it speaks
	Release string // of its library, as it says; empty if it does not
}

// callers knows who is connected, and who has been refused.
type callers struct {
	logs map[string]*zerolog.Logger // by reason; fixed

	mu      sync.Mutex
	open    map[*session]Caller // without Address, which can change
	refused map[string]uint64   // has every reason
}

func newCallers(log zerolog.Logger) *callers {
	c := &callers{logs: map[string]*zerolog.Logger{}, open: map[*session]Caller{}, refused: map[string]uint64{}}
	for _, reason := range transport.Reasons() {
		sampler := &zerolog.BurstSampler{Burst: refusalBurst, Period: time.Second}
		c.logs[reason], c.refused[reason] = new(log.With().Str("reason", reason).Logger().Sample(sampler)), 0
	}
	return c
}

func (c *callers) add(s *session, hello *wire.Hello) (remove func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open[s] = Caller{
		Claims: s.conn.Claims, Key: s.conn.Key.String(), Issuer: s.conn.Issuer,
		Version: int(max(hello.Speaks, 1)), Release: fmt.Sprintf("%.64s", hello.Release),
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.open, s)
	}
}

func (c *callers) refuse(from net.Addr, claims certs.Claims, why error) {
	reason := transport.Reason(why)
	c.logs[reason].Warn().Stringer("from", from).Strs("names", claims.Names).Err(why).Msg("caller refused")
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refused[reason]++
}

// Callers lists who is connected to this member, in no order.
func (m *Member[M]) Callers() []Caller {
	m.callers.mu.Lock()
	defer m.callers.mu.Unlock()
	all := make([]Caller, 0, len(m.callers.open))
	for s, c := range m.callers.open {
		c.Address, c.Claims.Names = s.conn.RemoteAddr().String(), slices.Clone(c.Claims.Names)
		all = append(all, c)
	}
	return all
}

// Refused counts the connections that this member has refused or ended since its
// start, with an entry for every reason, such as "revoked".
func (m *Member[M]) Refused() map[string]uint64 {
	m.callers.mu.Lock()
	defer m.callers.mu.Unlock()
	return maps.Clone(m.callers.refused)
}
