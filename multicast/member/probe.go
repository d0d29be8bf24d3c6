package member

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// probePatience is the time for the handshake of a probe that is not repeated.
const probePatience = 5 * time.Second

// probe asks the member at addr who it is. patience is for the handshake alone: the
// look-up comes before it, and after it only silence ends the call.
func (ps *peers) probe(ctx context.Context, name, addr string, patience time.Duration) (w *wire.Welcome, err error) {
	defer func() {
		if errors.Is(err, context.DeadlineExceeded) {
			err = errors.New("no answer")
		}
		if err != nil {
			w, err = nil, fmt.Errorf("member %s at %s: %w", name, addr, err)
		}
	}()
	if err := ps.endpoint.LookUp(ctx, addr); err != nil {
		return nil, err
	}
	dialCtx, cancel := context.WithTimeout(ctx, max(patience, 2*ps.config.ElectionTimeout))
	defer cancel()
	conn, err := ps.endpoint.Dial(dialCtx, addr)
	if err != nil {
		return nil, err
	}
	defer conn.Close(nil)
	_, w, err = conn.Open(ctx, ps.self.hello(wire.Purpose_PURPOSE_PROBE, ""))
	if err == nil && (nameOf(w.Member) != name || !conn.Claims.Allows(name)) {
		err = transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "the member there is %s", nameOf(w.Member))
	}
	return w, err
}

// describe answers a probe. Until it has a group, a founder gives its peer list.
func (m *Member[M]) describe() *wire.Welcome {
	birth := m.self.record()
	w := &wire.Welcome{Member: m.self.id, Group: birth.Group, Founders: birth.Founders, Stamp: int64(m.stamp())}
	if birth.Group == 0 && !m.config.Join {
		w.Founders = m.config.peerList()
	}
	return w
}

// waitsToJoin reports whether the answer to a probe is from a member with Config.Join.
func waitsToJoin(w *wire.Welcome) bool { return w != nil && w.Group == 0 && len(w.Founders) == 0 }

func (m *Member[M]) stamp() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.replica.stamp
}
