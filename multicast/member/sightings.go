package member

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
)

// A directory that is put back from an older copy has forgotten votes and entries on
// which a majority may rest. It cannot know that by itself. So each member remembers
// how far the others have been, and tells them when it connects.

const (
	sightingsKey = "Sightings"
	restoredKey  = "Restored/1" // the member's ID, a space, and who found it out

	// saveSightings is for a power cut on all machines. They are also saved when a
	// peer or this member stops.
	saveSightings = 10 * time.Second
)

// sightings holds the last that each other member said of itself.
type sightings struct {
	store *raftstore.Store
	due   wait.Signal // a peer has gone, so save now

	mu    sync.Mutex
	all   map[string]*wire.Sighting // by member ID; the values are never changed
	dirty bool                      // all differs from what is stored
}

func loadSightings(store *raftstore.Store) (*sightings, error) {
	s := &sightings{store: store, due: wait.NewSignal(), all: map[string]*wire.Sighting{}}
	raw := store.Load(sightingsKey)
	if raw == nil {
		return s, nil
	}
	saved := new(wire.Sightings)
	if err := saved.UnmarshalVT(raw); err != nil {
		return nil, fmt.Errorf("%w: %w", boltfile.ErrDamaged, err)
	}
	for _, one := range saved.Members {
		s.all[one.Member] = one
	}
	return s, checkVersion("the record of the other members", saved.Version, recordVersion)
}

func (s *sightings) of(id string) *wire.Sighting {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.all[id]
}

// note keeps the highest figures, since a member that has restarted applies its log anew.
func (s *sightings) note(id string, latest *wire.Sighting) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.all[id]; latest.GetTerm() > old.GetTerm() || latest.GetApplied() > old.GetApplied() {
		s.all[id], s.dirty = &wire.Sighting{
			Member: id, Run: latest.Run, Term: max(latest.Term, old.GetTerm()), Applied: max(latest.Applied, old.GetApplied()),
		}, true
	}
}

// unsaved returns the record to store, or nil. It forgets those who are not listed.
func (s *sightings) unsaved(servers []raft.Server) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.dirty {
		return nil
	}
	maps.DeleteFunc(s.all, func(id string, _ *wire.Sighting) bool {
		return !slices.ContainsFunc(servers, func(s raft.Server) bool { return string(s.ID) == id })
	})
	s.dirty = false
	return wire.Append(nil, &wire.Sightings{Version: recordVersion, Members: slices.Collect(maps.Values(s.all))})
}

// keepSightings saves them from time to time, and once more when the member is closed.
func (m *Member[M]) keepSightings() {
	for stopped := false; !stopped; {
		select {
		case <-m.ctx.Done():
			stopped = true
		case <-m.peers.sightings.due:
		case <-time.After(saveSightings):
		}
		if record := m.peers.sightings.unsaved(m.servers()); record != nil && m.Err() == nil {
			if err := m.store.Save(sightingsKey, record); err != nil {
				m.stop(fmt.Errorf("write in %s: %w", m.config.Dir, err))
			}
		}
	}
}

// start is what a directory held when this run of its member began.
type start struct {
	run         uint64 // random
	term, index uint64
}

// readStart fails for a directory that has been found to be an older copy.
func readStart(store *raftstore.Store, id string) (start, error) {
	if witness, found := bytes.CutPrefix(store.Load(restoredKey), []byte(id+" ")); found {
		return start{}, restoredError(string(witness))
	}
	term, _ := store.GetUint64([]byte("CurrentTerm"))
	last, err := store.LastIndex()
	// The founding term may go unsaved.
	return start{wire.Digest(randomBytes(8)), max(term, 1), max(last, store.Covered())}, err
}

func restoredError(witness string) error {
	return fmt.Errorf("the data directory was restored from an older copy: member %s has seen it further on. "+
		"Put the true one back, or start with an empty one, remove the member and add it again", witness)
}

// checkSighting fails, now and at every later start, if a peer saw an earlier run of
// this member further on than this run began.
func (s *self) checkSighting(seen *wire.Sighting, by string) error {
	if seen == nil || seen.Run == s.start.run || seen.Term <= s.start.term && seen.Applied <= s.start.index {
		return nil
	}
	if err := s.store.Save(restoredKey, []byte(s.id+" "+by)); err != nil {
		return fmt.Errorf("%w (and this could not be recorded: %w)", restoredError(by), err)
	}
	return restoredError(by)
}
