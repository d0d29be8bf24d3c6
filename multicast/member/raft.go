package member

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/multicast/internal/raftnet"
	"github.com/optcommit/optcommit/optdelivery"
)

// catchUpSlack is how many times longer the log may grow while a follower catches up.
const catchUpSlack = 8

// hungAfter is the number of election timeouts that one write to the log may take.
const hungAfter = 10

func raftConfig(c Config, id string) *raft.Config {
	rc := raft.DefaultConfig()
	rc.LocalID = raft.ServerID(id)
	rc.Logger = raftLogger(c.Logger)
	rc.HeartbeatTimeout, rc.ElectionTimeout = c.ElectionTimeout, c.ElectionTimeout
	rc.LeaderLeaseTimeout = c.ElectionTimeout
	rc.CommitTimeout = 20 * time.Millisecond
	rc.MaxAppendEntries = 32
	rc.ShutdownOnRemove = false
	rc.NoLegacyTelemetry = true
	rc.TrailingLogs = max(1, c.SnapshotEntries/4)
	rc.SnapshotThreshold = 1 << 62 // compact decides, since Raft does not count bytes
	return rc
}

func (m *Member[M]) startRaft() error {
	hung := func() bool { return m.store.Appending() > hungAfter*m.config.ElectionTimeout }
	m.raftNet = raftnet.New(m.ctx, raftnet.Config{
		Address: raftAddress(m.self.id, m.config.Advertise), Peers: m.peers, Timeout: m.config.ElectionTimeout,
		Covered: m.store.Covered, Hung: hung, Logger: raftLogger(m.config.Logger),
	})
	err := inGoroutine(func() (err error) {
		if err := m.self.finishFounding(); err != nil {
			return err
		}
		config := raftConfig(m.config, m.self.id)
		m.raft, err = raft.NewRaft(config, fsm[M]{m}, m.store.Log, m.store, m.store.Snapshots, m.raftNet)
		return err
	})
	if err != nil {
		_ = m.raftNet.Close()
		if m.ctx.Err() != nil {
			return context.Cause(m.ctx) // Raft's own error leaves the cause out
		}
		return fmt.Errorf("start Raft in %s: %w", m.config.Dir, err)
	}
	m.workers.Go(func() { m.raftNet.Run(m.raft) })
	return nil
}

// inGoroutine runs a part of Raft that panics on a bad disk, or is ended by the
// store on one.
func inGoroutine(f func() error) error {
	result := make(chan error)
	go func() {
		err := errors.New("the disk failed")
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("%v", p)
			}
			result <- err
		}()
		err = f()
	}()
	return <-result
}

// fsm puts the replica under the member's mutex. Once the member is stopping it
// applies nothing more, because an entry that failed may have been half applied.
type fsm[M any] struct{ *Member[M] }

func (m fsm[M]) Apply(l *raft.Log) any {
	entry, err := parseEntry(l)
	m.lock()
	defer m.unlock()
	if m.ctx.Err() != nil {
		return nil
	}
	if err == nil {
		err = m.replica.apply(l, entry)
	}
	if err != nil {
		m.stop(err)
		return nil
	}
	for _, run := range entry.Runs {
		sender := optdelivery.Sender(run.Sender)
		if delivered := m.held.delivered(sender); m.reign != nil { // followers tell senders when pinged
			m.sessions.acknowledge(sender, delivered)
		}
	}
	return nil
}

func (m fsm[M]) Snapshot() (raft.FSMSnapshot, error) {
	m.lock()
	defer m.unlock()
	if m.ctx.Err() != nil {
		return nil, errClosed
	}
	return m.replica.Snapshot()
}

func (m fsm[M]) Restore(source io.ReadCloser) error {
	m.lock()
	defer m.unlock()
	err := m.replica.Restore(source)
	if err != nil {
		m.stop(fmt.Errorf("%s: %w", m.config.Dir, err))
	}
	return err
}

// compact takes a snapshot, which lets Raft cut the log, once that has grown.
func (m *Member[M]) compact() {
	for wait.Sleep(m.ctx, transport.PingInterval) {
		m.mu.Lock()
		grown := m.replica.unsnapped
		m.mu.Unlock()
		// A follower on a slow path would get one snapshot after another if the log that
		// follows each were gone by the time it had arrived.
		slack := uint64(1)
		if m.raftNet.CatchingUp() {
			slack = catchUpSlack
		}
		if grown.entries/slack < m.config.SnapshotEntries && grown.bytes/slack < snapshotBytes {
			continue
		}
		// Raft keeps a number of entries, which when they are large is too many.
		tuning := m.raft.ReloadableConfig()
		tuning.TrailingLogs = max(1, min(grown.entries, m.config.SnapshotEntries)/4)
		err := errors.Join(m.raft.ReloadConfig(tuning), m.raft.Snapshot().Error())
		if err != nil && m.ctx.Err() == nil {
			m.config.Logger.Warn().Err(err).Msg("snapshot not taken")
		}
	}
}
