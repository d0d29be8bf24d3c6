package member

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
	"github.com/optcommit/optcommit/optdelivery"
)

// A revocation travels in a log entry, and stays in every later snapshot. Each member
// also saves the list by itself, because after a restart it applies its log only once
// it has heard from a leader.

const (
	revocationsKey    = "Revocations"
	revocationVersion = 2
	maxRevoked        = 10_000 // part of the log's format
	maxHolder         = 80     // characters
)

// Revocation shuts out every certificate that has a key.
type Revocation struct {
	Key    string // the SHA-256 of the certificate's SubjectPublicKeyInfo, in hexadecimal
	Holder string // a note for people; the first 80 characters are kept
}

// revocations has each key once, the oldest first. It is only appended to, so a
// snapshot can share it.
type revocations []*wire.Revocation

func (list revocations) has(key transport.Key) bool {
	return slices.ContainsFunc(list, func(r *wire.Revocation) bool { return transport.Key(r.Key) == key })
}

// with returns the list and those of more that are new to it, up to the limit.
func (list revocations) with(more []*wire.Revocation) revocations {
	known := make(map[string]bool, len(list))
	for _, r := range list {
		known[string(r.Key)] = true
	}
	for _, r := range more {
		if len(r.Key) == len(transport.Key{}) && !known[string(r.Key)] && len(list) < maxRevoked {
			known[string(r.Key)] = true
			// The original shares the memory of its whole entry or snapshot head.
			list = append(list, &wire.Revocation{Key: slices.Clone(r.Key), Holder: fmt.Sprintf("%.*s", maxHolder, r.Holder)})
		}
	}
	return list
}

func (list revocations) keys() []transport.Key {
	keys := make([]transport.Key, len(list))
	for i, r := range list {
		keys[i] = transport.Key(r.Key)
	}
	return keys
}

func (r *replica[M]) revoke(more []*wire.Revocation) {
	if len(more) > 0 {
		r.revoked = r.revoked.with(more)
		r.revokedMore.Raise()
	}
}

func loadRevocations(store *raftstore.Store) (revocations, error) {
	raw, record := store.Load(revocationsKey), new(wire.Revocations)
	if raw == nil {
		return nil, nil
	}
	if err := record.UnmarshalVT(raw); err != nil {
		return nil, fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
	return revocations{}.with(record.Revoked), checkVersion("the list of revoked keys", record.Version, recordVersion)
}

// enforceRevocations hands the replica's list to the endpoint and to the disk.
func (m *Member[M]) enforceRevocations(saved revocations) {
	for m.replica.revokedMore.Await(m.ctx) {
		all := saved.with(m.revocations())
		if len(all) == len(saved) {
			continue
		}
		m.endpoint.Revoke(all.keys())
		record := &wire.Revocations{Version: recordVersion, Revoked: all}
		if err := m.store.Save(revocationsKey, wire.Append(nil, record)); err != nil {
			m.stop(fmt.Errorf("record the revoked keys: %w", err))
		}
		m.config.Logger.Info().Int("keys", len(all)).Msg("the list of revoked keys has grown")
		saved = all
	}
}

func (m *Member[M]) revocations() revocations {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.replica.revoked
}

// Revoked lists the revocations as of the last entry applied, the oldest first.
func (m *Member[M]) Revoked() []Revocation {
	var all []Revocation
	for _, r := range m.revocations() {
		all = append(all, Revocation{transport.Key(r.Key).String(), r.Holder})
	}
	return all
}

// Revoke has every member end and refuse the connections that use a key, permanently.
// It needs the leader, and version 2 in force. It refuses the key of a listed member
// that is running, and that of the sender who asks, if by is one. At most 10,000 keys
// can be revoked. Repeating a call does no harm.
func (m *Member[M]) Revoke(ctx context.Context, by optdelivery.Sender, r Revocation) error {
	key, err := transport.ParseKey(r.Key)
	if err != nil {
		return err
	}
	if m.sessions.uses(by, key) {
		return errors.New("this request was made with that very key: issue another certificate, and ask with it")
	}
	if name := m.memberWith(key); name != "" {
		return fmt.Errorf("member %s uses that key: renew its certificate and restart it, or remove it, and then ask again",
			name)
	}
	revocation := &wire.Revocation{Key: key[:], Holder: fmt.Sprintf("%.*s", maxHolder, r.Holder)}
	for asked := (*reign)(nil); ; {
		var done bool
		if asked, done, err = m.pursue(revocation, asked); err != nil || done && m.endpoint.Revoked(key) {
			return err
		}
		if !wait.Sleep(ctx, 2*time.Millisecond) {
			return ctx.Err()
		}
	}
}

// pursue proposes a revocation once in each reign, until it has been applied.
func (m *Member[M]) pursue(r *wire.Revocation, asked *reign) (_ *reign, done bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.replica.revoked.has(transport.Key(r.Key)):
		return asked, true, nil
	case m.reign == nil:
		err = ErrNotLeader
	case m.Version() < revocationVersion:
		err = fmt.Errorf("revocation needs protocol version %d, and version %d is in force: upgrade every member",
			revocationVersion, m.Version())
	case len(m.replica.revoked) >= maxRevoked:
		err = fmt.Errorf("the cluster has its limit of %d revoked keys: change the authority instead", maxRevoked)
	case m.reign != asked:
		m.reign.revoking = append(m.reign.revoking, r)
		m.reign.hurry()
	}
	return m.reign, false, err
}

// memberWith returns the name of a listed member that is known to use a key, or "".
func (m *Member[M]) memberWith(key transport.Key) string {
	if m.endpoint.Key() == key {
		return m.config.Name
	}
	servers := m.servers()
	m.peers.mu.Lock()
	defer m.peers.mu.Unlock()
	for _, s := range servers {
		if p := m.peers.linkLocked(s.Address); p != nil && p.conn != nil && p.conn.Key == key {
			return nameOf(p.id)
		}
	}
	return ""
}

func (ss *sessions) uses(sender optdelivery.Sender, key transport.Key) bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s := ss.all[sender]
	return s != nil && s.conn.Key == key
}
