package participantlib

import (
	"context"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/participantlib/internal/private"
)

const (
	// testCluster stands for every cluster of txtest in a store's label. So tests can share a
	// store with each other, and never with a real cluster.
	testCluster = 0
	// rigPatience covers the default timeout, at which an open transaction is decided.
	rigPatience = 15 * time.Second
)

// rig is a cluster of package txtest. Other clients have none. Its methods may be called
// under Client.mu.
type rig interface {
	// Forcing reports whether a fault awaits a commit.
	Forcing() bool
	// Force gives a commit the next fault: an abort, a change to its result, both or neither.
	Force(id ID) (abort *AbortError, report func(error) error)
	// LeftPrepared says that a store was closed with a prepared branch.
	LeftPrepared()
	// Abandoned reports whether a cluster is certainly one of txtest, and has ended.
	Abandoned(cluster uint64) bool
}

// takeRig leaves the plain socket in the configuration.
func (c *Config) takeRig() rig {
	conn, ok := c.PacketConn.(private.RiggedConn)
	if !ok {
		return nil
	}
	c.PacketConn = conn.PacketConn
	return conn.Rig.(rig)
}

// forceFault is called before a commit. It returns what changes the result, if anything does.
func (tx *Tx) forceFault() func(error) error {
	tx.client.mu.Lock()
	defer tx.client.mu.Unlock()
	if tx.phase != open || tx.last.closed || tx.aborted() != nil {
		return nil
	}
	abort, report := tx.client.rig.Force(tx.ID())
	if abort != nil {
		_ = tx.fail(abort.Reason, abort.Cause)
	}
	return report
}

// awaitVoted lets the branches at p, or at any participant if that is nil, finish if they have
// begun to prepare. A test's cluster ends with the test, so no later process could finish them.
func (c *Client) awaitVoted(p *participant) {
	for began := time.Now(); c.rig != nil && c.hasVoted(p) && time.Since(began) < rigPatience; {
		time.Sleep(time.Millisecond)
	}
}

func (c *Client) hasVoted(p *participant) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	voted := func(b *Branch) bool { return (p == nil || b.participant == p) && b.machine.State != branch.Working }
	for _, s := range c.txns {
		if slices.ContainsFunc(s.branches, voted) {
			return true
		}
	}
	return false
}

// dropAbandoned rolls back what a test that was killed has left prepared.
func (r *recovery) dropAbandoned(ctx context.Context, found []Prepared) {
	for _, f := range found {
		if c := r.client; c.rig != nil && c.foreign(f.ID) && c.rig.Abandoned(txn.ID(f.ID.Txn).Cluster()) {
			r.warn(r.backend.Resolve(ctx, f.ID, false), "an earlier test's branch is not rolled back; retrying")
		}
	}
}
