package member

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// Founding. Each founder asks the others for their IDs and peer lists. Once it
// has them all, and they agree, it records the same first configuration as they
// do. The group's identity is a digest of those random IDs. So lists that differ
// are noticed, and a wiped founder finds a group that was founded without it.

// plan is the configured peer list, in order of name.
func (m *Member[M]) plan() (servers []*wire.Server) {
	for _, name := range slices.Sorted(maps.Keys(m.config.Peers)) {
		servers = append(servers, &wire.Server{Id: name, Address: m.config.Peers[name]})
	}
	return servers
}

func listText(servers []*wire.Server) string {
	parts := make([]string, len(servers))
	for i, s := range servers {
		parts[i] = nameOf(s.Id) + "=" + s.Address
	}
	return strings.Join(parts, ",")
}

// describe answers a probe.
func (m *Member[M]) describe() *wire.Welcome {
	birth := m.self.record()
	w := &wire.Welcome{Member: m.self.id, Group: birth.Group, Founders: birth.Founders, Stamp: int64(m.stamp())}
	if birth.Group == 0 && !m.config.Join {
		w.Founders = m.plan()
	}
	return w
}

func (m *Member[M]) probe(ctx context.Context, name, addr string) (*wire.Welcome, error) {
	if err := m.endpoint.LookUp(ctx, addr); err != nil {
		return nil, fmt.Errorf("member %s at %s: %w", name, addr, err)
	}
	dialCtx, cancel := context.WithTimeout(ctx, max(time.Second, 2*m.config.ElectionTimeout))
	defer cancel()
	conn, err := m.endpoint.Dial(dialCtx, addr)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("member %s at %s: no answer", name, addr)
	} else if err != nil {
		return nil, fmt.Errorf("member %s at %s: %w", name, addr, err)
	}
	defer conn.Close(nil)
	_, w, err := conn.Open(ctx, m.self.hello(wire.Purpose_PURPOSE_PROBE, ""))
	if err == nil && (nameOf(w.Member) != name || !conn.Claims.Allows(name)) {
		err = transport.Refuse(wire.Code_CODE_OTHER_MEMBER, "the member there is %s", nameOf(w.Member))
	}
	if err != nil {
		return nil, fmt.Errorf("member %s at %s: %w", name, addr, err)
	}
	return w, nil
}

// probeAll returns the answers of the configured peers, in the order of plan.
func (m *Member[M]) probeAll() ([]*wire.Welcome, []error) {
	plan := m.plan()
	answers, errs := make([]*wire.Welcome, len(plan)), make([]error, len(plan))
	var probes sync.WaitGroup
	for i, s := range plan {
		if s.Id == m.config.Name {
			answers[i] = m.describe()
		} else {
			probes.Go(func() { answers[i], errs[i] = m.probe(m.ctx, s.Id, s.Address) })
		}
	}
	probes.Wait()
	return answers, errs
}

func (m *Member[M]) found() {
	m.workers.Go(m.fence)
	var err error
	switch {
	case m.self.record().Group != 0:
		err = m.checkGroup()
	case m.config.Join:
		m.self.joining.Store(true)
	default:
		for done := false; !done && err == nil && m.ctx.Err() == nil; {
			if done, err = m.tryFounding(); !done && err == nil {
				transport.Sleep(m.ctx, 50*time.Millisecond)
			}
		}
	}
	if err != nil {
		m.stop(err)
	}
}

// checkGroup fails if most of the configured peers are in one other group.
func (m *Member[M]) checkGroup() error {
	answers, _ := m.probeAll()
	own, count := m.self.record().Group, map[uint64]int{}
	for _, w := range answers {
		group := w.GetGroup()
		if count[group]++; group != 0 && group != own && count[group] > len(answers)/2 {
			return fmt.Errorf("data directory %s is from another cluster: it belongs to %016x, and the peers to %016x", m.config.Dir, own, group)
		}
	}
	return nil
}

func (m *Member[M]) tryFounding() (done bool, err error) {
	founders := m.plan()
	answers, errs := m.probeAll()
	for _, w := range answers {
		if slices.ContainsFunc(w.GetFounders(), func(s *wire.Server) bool { return s.Id == m.self.id }) {
			return true, m.bootstrap(w.Founders)
		}
	}
	var missing []error
	for i, w := range answers {
		switch {
		case w.GetGroup() != 0:
			m.config.Logger.Warn().Msgf("cluster %016x was founded without this data directory; waiting to be added (if the disk was wiped, remove the member first)", w.Group)
			m.self.joining.Store(true)
			return true, nil
		case w == nil:
			missing = append(missing, errs[i])
		case listText(w.Founders) != listText(founders):
			// Linger, so that the other side finds out too.
			transport.Sleep(m.ctx, 2*time.Second)
			return false, fmt.Errorf("peer lists differ: this member has %q, and %s has %q", listText(founders), nameOf(w.Member), listText(w.Founders))
		default:
			founders[i].Id = w.Member
		}
	}
	if len(missing) > 0 {
		m.config.Logger.Info().Err(errors.Join(missing...)).Msg("waiting for the other founding members")
		return false, nil
	}
	return true, m.bootstrap(founders)
}

func configuration(servers []*wire.Server) (c raft.Configuration) {
	for _, s := range servers {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(s.Id), Address: raftAddress(s.Id, s.Address)})
	}
	return c
}

func (m *Member[M]) bootstrap(founders []*wire.Server) error {
	if err := m.self.enter(wire.Digest(wire.Append(nil, &wire.Roster{Servers: founders})), founders); err != nil {
		return err
	}
	// If another founder's Raft got here first, it brings the configuration.
	if err := m.raft.BootstrapCluster(configuration(founders)).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}
	return nil
}

// finishFounding writes the first log entry if a crash came before it.
func (m *Member[M]) finishFounding() error {
	founders := m.self.record().Founders
	if used, err := hasLog(m.store); err != nil || used || len(founders) == 0 {
		return err
	}
	key := []byte("CurrentTerm")
	term, _ := m.store.GetUint64(key)
	return errors.Join(m.store.SetUint64(key, max(term, 1)),
		m.store.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(configuration(founders))}))
}
