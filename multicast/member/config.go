package member

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/transport"
)

// Limits, each with its reason.
const (
	maxMembers     = 9         // every sender writes to all of them
	maxConnections = 4096      // of senders; each costs buffers and two goroutines
	maxHeldBytes   = 256 << 20 // opt-delivered and not def-delivered, of all senders
	maxOutboxBytes = 8 << 20   // replies for one sender; past it, the sender is stuck
	maxInFlight    = 256       // log entries proposed and not yet applied

	holdOrphans   = time.Minute      // messages of a sender that is gone
	forgetSenders = 10 * time.Minute // of cluster time; part of the log's format
	idleTick      = time.Second      // an idle leader logs the time this often

	snapshotBytes   = 64 << 20 // of log since the last snapshot: bounds a restart
	snapshotEntries = 16384
)

// Config describes one member.
type Config struct {
	// Name is unique in the group, and must be allowed by Identity.
	Name string
	// Dir holds the log and the snapshots. It is created if it is missing.
	Dir string
	// Identity must have the role member.
	Identity *certs.Identity

	// Listen is the UDP address to bind, unless PacketConn is set. The member
	// closes PacketConn when it stops.
	Listen     string
	PacketConn net.PacketConn
	// Advertise is the address at which others reach this member. The default is
	// its entry in Peers, or else the bound address.
	Advertise string

	// Peers maps the founding members' names to their addresses, and is the same
	// on all of them. The group is founded once all have been up together. With
	// no Peers, the member founds a group of one. A directory that belongs to a
	// group stays in it. The member then uses Peers to find those that have moved,
	// and fails if the list is clearly that of another group.
	Peers map[string]string
	// Join makes an empty directory found nothing, and wait for
	// [Member.AddMember] on the leader.
	Join bool

	// ElectionTimeout is the silence after which a follower may stand for
	// election. Keep it above four round trips between members. A leader whose
	// disk takes ten times as long over one write is replaced. Default: 200 ms.
	ElectionTimeout time.Duration
	// SnapshotEntries is the number of log entries between snapshots; a quarter
	// as many are kept for followers that lag. Default: 16,384.
	SnapshotEntries uint64

	// Logger receives Raft's output too. The zero value logs nothing.
	Logger zerolog.Logger
}

func (c Config) complete() (Config, error) {
	if err := names.Check(c.Name); err != nil {
		return c, fmt.Errorf("member %w", err)
	}
	if c.Dir == "" || c.Identity == nil {
		return c, errors.New("a member needs a data directory and a certificate")
	}
	if claims := c.Identity.Claims(); claims.Role != certs.RoleMember {
		return c, fmt.Errorf("the certificate has the role %s, and a member needs the role member", claims.Role)
	} else if !claims.Allows(c.Name) {
		return c, fmt.Errorf("the certificate is for %q, not for member %s", claims.Names, c.Name)
	}
	if len(c.Peers) > maxMembers {
		return c, fmt.Errorf("%d peers: the limit is %d members", len(c.Peers), maxMembers)
	}
	owners := map[string]string{}
	for name, addr := range c.Peers {
		if err := errors.Join(names.Check(name), transport.CheckAddress(addr)); err != nil {
			return c, fmt.Errorf("peer %w", err)
		}
		if other, taken := owners[addr]; taken {
			return c, fmt.Errorf("peers %s and %s have the same address, %s", min(name, other), max(name, other), addr)
		}
		owners[addr] = name
	}
	listed, ok := c.Peers[c.Name]
	if !ok && len(c.Peers) > 0 && !c.Join {
		return c, fmt.Errorf("the peer list does not name this member, %s", c.Name)
	}
	c.Advertise = cmp.Or(c.Advertise, listed, c.PacketConn.LocalAddr().String())
	if err := transport.CheckAddress(c.Advertise); err != nil {
		return c, fmt.Errorf("advertised %w", err)
	}
	if host, _, _ := net.SplitHostPort(c.Advertise); net.ParseIP(host).IsUnspecified() {
		return c, fmt.Errorf("others cannot reach %s: set the advertised address", c.Advertise)
	}
	if len(c.Peers) == 0 {
		c.Peers = map[string]string{c.Name: c.Advertise}
	}
	c.ElectionTimeout = cmp.Or(c.ElectionTimeout, 200*time.Millisecond)
	if c.ElectionTimeout < 10*time.Millisecond {
		return c, fmt.Errorf("election timeout %v is below the limit of 10ms", c.ElectionTimeout)
	}
	c.SnapshotEntries = cmp.Or(c.SnapshotEntries, snapshotEntries)
	return c, nil
}
