package member

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

// One version of the protocol is in force in a group: that of its latest log entry.
// Each member tells the others the newest that it speaks. Once all listed members are
// connected and speak a newer one, the leader writes its entries in that. There is no
// way back, and a member that does not speak it is refused from then on.

// recordVersion is the format of the birth record and the sightings.
const recordVersion = 1

func checkVersion(what string, version, newest uint32) error {
	if version == 0 || version > newest {
		return fmt.Errorf("%s has format version %d, and this program reads up to version %d", what, version, newest)
	}
	return nil
}

// Version returns the protocol version in force, as of the last entry applied. It never
// falls while the member runs, and may be called from the application's callbacks.
// Every member can read the messages of that version.
func (m *Member[M]) Version() int { return int(m.replica.version.Load()) }

// checkSpeaks is given what a peer says of itself. Version 1 says nothing.
func checkSpeaks(id string, speaks, inForce uint32) error {
	if speaks = max(speaks, 1); speaks < inForce {
		return transport.Refuse(wire.Code_CODE_VERSION,
			"member %s speaks version %d, and the cluster has switched to version %d: upgrade that member",
			nameOf(id), speaks, inForce)
	}
	return nil
}

// allSpeakNewest reports whether every other listed member is connected, and has said so.
func (ps *peers) allSpeakNewest(servers []raft.Server) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return !slices.ContainsFunc(servers, func(s raft.Server) bool {
		p := ps.openLocked(string(s.ID))
		return string(s.ID) != ps.self.id && (p == nil || p.speaks < wire.Newest)
	})
}

// upgradeLocked has a leader switch to the newest version if it can.
func (m *Member[M]) upgradeLocked() {
	if r := m.reign; r != nil && r.version < wire.Newest && m.peers.allSpeakNewest(m.servers()) {
		r.version = wire.Newest
		r.hurry()
		m.config.Logger.Info().Int("version", wire.Newest).Msg("every member speaks a newer version; switching to it")
	}
}
