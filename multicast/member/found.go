package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
)

const (
	probePause = 50 * time.Millisecond
	// lastPatience ends the doubling of the time that a founder gives a handshake.
	lastPatience = 16 * time.Second
	// disagreeFor keeps a founder up after it has seen another peer list, so that the
	// other side finds out too.
	disagreeFor = 2 * time.Second
)

// founding takes a directory that has no group into one.
//
// Each founder asks the others for their IDs and peer lists. Once it has them all,
// and they agree, it records the same first configuration as they do. The group's
// identity is a digest of those random IDs. So lists that differ are noticed, and a
// wiped founder finds a group that was founded without it.
type founding struct {
	config Config
	self   *self
	peers  *peers
	raft   *raft.Raft

	answers map[string]probeResult // the latest of each other founder, by name; only run uses it
}

type probeResult struct {
	name    string
	welcome *wire.Welcome // nil if the probe failed
	expires time.Time     // by then the next probe should have ended
}

// enterGroup founds a group, waits to join one, or checks the one that the directory has.
func (m *Member[M]) enterGroup() {
	var err error
	switch {
	case m.self.record().Group != 0:
		err = checkPeerList(m.ctx, m.peers, m.servers())
	case m.config.Join:
		m.self.joining.Store(true)
	default:
		f := founding{config: m.config, self: m.self, peers: m.peers, raft: m.raft, answers: map[string]probeResult{}}
		err = f.run(m.ctx)
	}
	if err != nil {
		m.stop(err)
	}
}

// run returns nil once the member has a group or waits to join one, or ctx ends.
func (f *founding) run(ctx context.Context) error {
	var probes sync.WaitGroup
	defer probes.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan probeResult)
	for name, addr := range f.config.Peers {
		if name != f.config.Name {
			probes.Go(func() { f.keepProbing(ctx, name, addr, results) })
		}
	}
	var disagreement error
	var giveUp <-chan time.Time
	for {
		if done, err := f.conclude(); done {
			return err
		} else if err != nil && disagreement == nil {
			disagreement, giveUp = err, time.After(disagreeFor)
		}
		select {
		case r := <-results:
			f.answers[r.name] = r
		case <-giveUp:
			return disagreement
		case <-ctx.Done():
			return nil
		}
	}
}

// keepProbing runs for each founder by itself, so that a slow one delays no other.
func (f *founding) keepProbing(ctx context.Context, name, addr string, results chan<- probeResult) {
	for patience := time.Second; ; {
		began := time.Now()
		w, err := f.peers.probe(ctx, name, addr, patience)
		took := time.Since(began)
		pause := max(probePause, took) // leaves a slow line time for the others' probes
		if err != nil && ctx.Err() == nil {
			f.config.Logger.Info().Err(err).Msg("waiting for the other founding members")
			patience, pause = min(2*patience, lastPatience), max(probePause, time.Second-took)
		}
		select {
		case results <- probeResult{name, w, time.Now().Add(time.Second + 3*took)}:
		case <-ctx.Done():
		}
		if !wait.Sleep(ctx, pause) {
			return
		}
	}
}

// conclude acts if the answers allow it. Otherwise err is a disagreement, if there is one.
func (f *founding) conclude() (done bool, err error) {
	for _, a := range f.answers {
		if slices.ContainsFunc(a.welcome.GetFounders(), func(s *wire.Server) bool { return s.Id == f.self.id }) {
			return true, f.bootstrap(a.welcome.Founders)
		}
	}
	founders, complete := f.config.peerList(), true
	own := listText(founders)
	for _, s := range founders {
		switch a := f.answers[s.Id]; {
		case s.Id == f.config.Name:
			s.Id = f.self.id
		case a.welcome == nil || time.Now().After(a.expires):
			complete = false
		case a.welcome.Group != 0:
			f.config.Logger.Warn().Msgf("cluster %016x was founded without this data directory; waiting to be added "+
				"(if the disk was wiped, remove the member first)", a.welcome.Group)
			f.self.joining.Store(true)
			return true, nil
		case waitsToJoin(a.welcome):
			err = fmt.Errorf("peer lists differ: this member has %q, and %s is set to join, which no founder may be",
				own, a.name)
		case listText(a.welcome.Founders) != own:
			err = fmt.Errorf("peer lists differ: this member has %q, and %s has %q", own, a.name, listText(a.welcome.Founders))
		default:
			s.Id = a.welcome.Member
		}
	}
	if err != nil || !complete {
		return false, err
	}
	if len(founders) == 1 {
		f.config.Logger.Warn().Msg("founding a cluster of one, since no other peer is listed")
	}
	return true, f.bootstrap(founders)
}

func (f *founding) bootstrap(founders []*wire.Server) error {
	if err := f.self.enter(wire.Digest(wire.Append(nil, &wire.Roster{Servers: founders})), founders); err != nil {
		return err
	}
	// If another founder's Raft got here first, it brings the configuration.
	if err := f.raft.BootstrapCluster(configuration(founders)).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
		return err
	}
	return nil
}

// finishFounding writes the first log entry if a crash came before it.
func (s *self) finishFounding() error {
	founders := s.record().Founders
	if used, err := hasLog(s.store); err != nil || used || len(founders) == 0 {
		return err
	}
	key := []byte("CurrentTerm")
	term, _ := s.store.GetUint64(key)
	first := raft.EncodeConfiguration(configuration(founders))
	return errors.Join(s.store.SetUint64(key, max(term, 1)),
		s.store.StoreLog(&raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: first}))
}

func listText(servers []*wire.Server) string {
	parts := make([]string, len(servers))
	for i, s := range servers {
		parts[i] = nameOf(s.Id) + "=" + s.Address
	}
	return strings.Join(parts, ",")
}

func configuration(servers []*wire.Server) (c raft.Configuration) {
	for _, s := range servers {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(s.Id), Address: raftAddress(s.Id, s.Address)})
	}
	return c
}
