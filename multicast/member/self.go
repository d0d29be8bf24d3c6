package member

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"sync/atomic"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
)

const (
	birthKey     = "Birth"
	resetKeySize = 32
)

// self is the durable record of which member of which group a directory is.
type self struct {
	id      string
	start   start
	store   *raftstore.Store
	birth   atomic.Pointer[wire.Birth] // replaced, never changed
	joining atomic.Bool                // the first group to call may have this member
	saving  chan struct{}              // a mutex that is held across a write, so one that virtual time can wait for
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // never fails
	return b
}

func newBirth(name string) *wire.Birth {
	return &wire.Birth{
		Version: recordVersion, Member: name + "/" + hex.EncodeToString(randomBytes(8)), ResetKey: randomBytes(resetKeySize),
	}
}

// readBirth returns nil for a directory that was never used.
func readBirth(store *raftstore.Store) (*wire.Birth, error) {
	raw := store.Load(birthKey)
	if raw == nil {
		if used, err := hasLog(store); err != nil || !used {
			return nil, err
		}
		return nil, fmt.Errorf("%w: the data directory has a log or a snapshot, but no record of its member",
			boltfile.ErrDamaged)
	}
	birth := new(wire.Birth)
	if err := birth.UnmarshalVT(raw); err != nil {
		return nil, fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
	return birth, checkVersion("the data directory", birth.Version, recordVersion)
}

func hasLog(store *raftstore.Store) (bool, error) {
	last, err := store.LastIndex()
	return last > 0 || store.Covered() > 0, err
}

func loadSelf(store *raftstore.Store, name string) (*self, error) {
	birth, err := readBirth(store)
	if err == nil && birth == nil {
		birth = newBirth(name)
		err = store.Save(birthKey, wire.Append(nil, birth))
	}
	if err != nil {
		return nil, err
	}
	if owner := nameOf(birth.Member); owner != name {
		return nil, fmt.Errorf("the data directory belongs to member %s, not %s", owner, name)
	}
	s := &self{id: birth.Member, store: store, saving: make(chan struct{}, 1)}
	s.birth.Store(birth)
	s.start, err = readStart(store, s.id)
	return s, err
}

func (s *self) record() *wire.Birth { return s.birth.Load() }

func (s *self) hello(purpose wire.Purpose, to string) *wire.Hello {
	return &wire.Hello{Purpose: purpose, Group: s.record().Group, From: s.id, To: to, Speaks: wire.Newest}
}

// enter records the member's group, unless it has one.
func (s *self) enter(group uint64, founders []*wire.Server) error {
	s.saving <- struct{}{}
	defer func() { <-s.saving }()
	old := s.record()
	if old.Group != 0 {
		return nil
	}
	birth := &wire.Birth{
		Version: old.Version, Member: old.Member, ResetKey: old.ResetKey, Group: group, Founders: founders,
	}
	if err := s.store.Save(birthKey, wire.Append(nil, birth)); err != nil {
		return fmt.Errorf("record the member's cluster: %w", err)
	}
	s.birth.Store(birth)
	return nil
}

// adopt enters the group of a member that has called this one by its ID.
func (s *self) adopt(group uint64) error {
	if !s.joining.Load() || group == 0 {
		return nil
	}
	return s.enter(group, nil)
}
