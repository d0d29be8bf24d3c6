package admin_test

import (
	"context"
	"errors"
	"maps"
	"net"
	"path/filepath"
	"slices"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// store is a participant in a process of its own.
type store struct {
	*kv.Store
	name   string
	client *participantlib.Client
	socket net.PacketConn
}

func (r *rig) tryOpen(name, file string) (*store, error) {
	s := &store{name: name, socket: r.listen(name)}
	var err error
	s.client, err = participantlib.Connect(r.ctx, participantlib.Config{
		Members: slices.Sorted(maps.Values(r.founders)), Identity: r.identity(certs.RoleParticipant, name),
		PacketConn: s.socket, Logger: r.logger(name),
	})
	r.must(err)
	r.Cleanup(s.kill)
	if s.Store, err = kv.Open(r.ctx, s.client, name, filepath.Join(r.dir, file), kv.Options{}); err != nil {
		s.kill()
	}
	return s, err
}

func (r *rig) open(name string) *store {
	r.Helper()
	s, err := r.tryOpen(name, name+".db")
	r.must(err)
	return s
}

func (s *store) kill() {
	_ = s.socket.Close()
	if s.Store != nil {
		_ = s.Close()
	}
	_ = s.client.Close()
}

// put writes the transaction's ID under key at s, and returns what was there.
// home is the initiator's process.
func (s *store) put(ctx context.Context, home *store, tx *participantlib.Tx, key string) (saw string, err error) {
	if s != home {
		host := tx
		var token string
		if token, err = host.Token(); err != nil {
			return "", err
		}
		if tx, err = s.client.JoinWith(ctx, token, participantlib.JoinOptions{}); err != nil {
			return "", err
		}
		defer func() {
			if failure := host.AddReceipt(tx.Receipt()); err == nil {
				err = failure
			}
		}()
	}
	b, err := s.Join(ctx, tx)
	if err != nil {
		return "", err
	}
	old, err := b.GetForUpdate(ctx, key)
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return "", err
	}
	return string(old), b.Put(ctx, key, []byte(tx.ID().String()))
}

// write begins a transaction at the first store, and writes key at each.
func (r *rig) write(key string, stores ...*store) *participantlib.Tx {
	r.Helper()
	tx, err := stores[0].client.Begin(r.ctx)
	r.must(err)
	for _, s := range stores {
		_, err := s.put(r.ctx, stores[0], tx, key)
		r.must(err)
	}
	return tx
}

// commitLater calls Commit, and returns a function that waits for its result.
func (r *rig) commitLater(tx *participantlib.Tx) func() error {
	result := make(chan error, 1)
	go func() { result <- tx.Commit(r.ctx) }()
	return func() error { return <-result }
}

// holds reports whether s has committed what tx wrote under key.
func (r *rig) holds(s *store, key string, tx *participantlib.Tx) (found bool) {
	r.must(s.Scan(r.ctx, func(k string, v []byte) error {
		found = found || k == key && string(v) == tx.ID().String()
		return nil
	}))
	return found
}

func id(tx *participantlib.Tx) string { return tx.ID().String() }

func (r *rig) show(tx *participantlib.Tx) admin.Txn {
	r.Helper()
	x, err := r.admin.Txn(r.ctx, id(tx))
	r.must(err)
	return x
}
