package member

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
)

// The log holds the membership, so Config.Peers may be out of date: members are added,
// removed and moved, perhaps while this one is down. A list that differs from the log
// is therefore no mistake by itself. The checks here fail only on what no such change
// explains, and one stray peer never stops a group that can work without it.

// peerList is Peers in order of name.
func (c Config) peerList() (servers []*wire.Server) {
	for _, name := range slices.Sorted(maps.Keys(c.Peers)) {
		servers = append(servers, &wire.Server{Id: name, Address: c.Peers[name]})
	}
	return servers
}

// probeListed returns the answers of the other members in Config.Peers, in order of name.
func probeListed(ctx context.Context, ps *peers) []*wire.Welcome {
	list := ps.config.peerList()
	answers := make([]*wire.Welcome, len(list))
	var probes sync.WaitGroup
	for i, s := range list {
		if s.Id != ps.config.Name {
			probes.Go(func() { answers[i], _ = ps.probe(ctx, s.Id, s.Address, probePatience) })
		}
	}
	probes.Wait()
	return slices.DeleteFunc(answers, func(w *wire.Welcome) bool { return w == nil })
}

// inOtherGroups returns the answers from groups other than own.
func inOtherGroups(answers []*wire.Welcome, own uint64) []*wire.Welcome {
	return slices.DeleteFunc(slices.Clone(answers), func(w *wire.Welcome) bool { return w.Group == 0 || w.Group == own })
}

// groupsText is a part of an error's text.
func groupsText(answers []*wire.Welcome) string {
	var text strings.Builder
	for _, w := range answers {
		fmt.Fprintf(&text, ", %s is in cluster %016x", nameOf(w.Member), w.Group)
	}
	return text.String()
}

// checkMajority fails if most of Config.Peers are in one group, and that is not own.
func checkMajority(config Config, own uint64, elsewhere []*wire.Welcome) error {
	count := map[uint64]int{}
	for _, w := range elsewhere {
		if count[w.Group]++; count[w.Group] > len(config.Peers)/2 {
			return fmt.Errorf("data directory %s is from another cluster: it belongs to %016x, and the peers to %016x",
				config.Dir, own, w.Group)
		}
	}
	return nil
}

// checkAlone fails if the directory has always been a group of one, and Config.Peers
// lists others, none of which waits to join it. Nobody can have added them without
// this member. It runs before Raft starts, since such a member would lead at once.
func checkAlone(ctx context.Context, ps *peers) error {
	birth, others := ps.self.record(), maps.Clone(ps.config.Peers)
	if delete(others, ps.config.Name); len(birth.Founders) != 1 || len(others) == 0 {
		return nil
	}
	if changed, err := membersHaveChanged(ps.self.store); changed || err != nil {
		return err
	}
	answers := probeListed(ctx, ps)
	if ctx.Err() != nil || slices.ContainsFunc(answers, waitsToJoin) {
		return ctx.Err()
	}
	elsewhere := inOtherGroups(answers, birth.Group)
	if err := checkMajority(ps.config, birth.Group, elsewhere); err != nil {
		return err
	}
	return fmt.Errorf("the peer list contradicts data directory %s, which was founded as a cluster of one (%016x): "+
		"the list has %s%s. To keep this cluster, start with no peers, and grow it with \"member add\". "+
		"To give it up with its outcomes, start with an empty directory",
		ps.config.Dir, birth.Group, listText(ps.config.peerList()), groupsText(elsewhere))
}

// membersHaveChanged reports whether there has been a configuration after the first.
func membersHaveChanged(store *raftstore.Store) (bool, error) {
	snapshots, err := store.Snapshots.List()
	if err != nil || len(snapshots) > 0 && snapshots[0].ConfigurationIndex > 1 {
		return err == nil, err
	}
	last, err := store.LastIndex()
	for i, l := max(store.Covered(), 1)+1, new(raft.Log); err == nil && i <= last; i++ {
		if err = store.Read(i, l); err == nil && l.Type == raft.LogConfiguration {
			return true, nil
		}
	}
	return false, err
}

// checkPeerList fails if most of Config.Peers are in one other group, or if half are
// in other groups and not known to the directory. It warns of lesser differences.
func checkPeerList(ctx context.Context, ps *peers, members []raft.Server) error {
	config, birth := ps.config, ps.self.record()
	known := map[string]bool{config.Name: true}
	for _, s := range slices.Concat(members, configuration(birth.Founders).Servers) {
		known[nameOf(string(s.ID))] = true
	}
	for _, s := range config.peerList() {
		if !known[s.Id] {
			config.Logger.Warn().Msgf("peer %s is not a member, going by the data directory: only \"member add\" adds one", s.Id)
		}
	}
	elsewhere := inOtherGroups(probeListed(ctx, ps), birth.Group)
	if err := checkMajority(config, birth.Group, elsewhere); err != nil {
		return err
	}
	for _, w := range elsewhere {
		config.Logger.Warn().Msgf("peer %s is in another cluster, %016x", nameOf(w.Member), w.Group)
	}
	strangers := slices.DeleteFunc(elsewhere, func(w *wire.Welcome) bool { return known[nameOf(w.Member)] })
	if 2*len(strangers) >= len(config.Peers) {
		return fmt.Errorf("the peers are members of different clusters: data directory %s belongs to %016x%s",
			config.Dir, birth.Group, groupsText(strangers))
	}
	return nil
}
