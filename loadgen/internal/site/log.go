package site

import (
	"errors"
	"fmt"
	"strings"

	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/locks"
)

// The protocol's keys. Those of the workloads are numbers, and sort before them.
// The files last for one run, so only the store gives them a version.
const (
	markPrefix  = "mark/"  // written by the branch itself, so there if it committed
	statePrefix = "state/" // a logged state
)

// recordPrefix starts the ID of a branch that writes logged states. It counts as
// committed once it is prepared, so a forced record takes one write of the store.
const recordPrefix = "record/"

func (s *Site) force(t protocol.Txn, state protocol.State) error {
	s.mu.Lock()
	states := s.notes
	s.notes = map[protocol.Txn]protocol.State{}
	s.mu.Unlock()
	states[t] = state

	id := fmt.Sprint(recordPrefix, s.serial.Add(1))
	b, err := s.store.Begin(id, locks.Txn{ID: id}, nil)
	if err != nil {
		return err
	}
	for t, state := range states {
		if key := statePrefix + t.String(); state == protocol.None {
			err = errors.Join(err, b.Delete(s.ctx, key))
		} else {
			err = errors.Join(err, b.Put(s.ctx, key, []byte{byte(state)}))
		}
	}
	if err == nil {
		_, err = b.Prepare(s.ctx)
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.known[t] = state
	s.mu.Unlock()

	s.ending.Lock()
	defer s.ending.Unlock()
	s.logging.Store(true)
	defer s.logging.Store(false)
	return b.Commit()
}

func (s *Site) note(t protocol.Txn, state protocol.State) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.notes[t], s.known[t] = state, state; state == protocol.None {
		delete(s.known, t)
	}
}

// end commits or rolls back a branch, and erases what was logged on the way.
func (s *Site) end(t protocol.Txn, commit bool) error {
	s.ending.Lock()
	err := s.store.Resolve(t.String(), commit)
	s.ending.Unlock()

	s.mu.Lock()
	defer s.mu.Unlock()
	if logged := s.known[t]; logged != protocol.None && logged != protocol.Committed {
		s.notes[t] = protocol.None
		delete(s.known, t)
	}
	if commit {
		s.known[t] = protocol.Committed
	}
	return err
}

// recover reads the log, and gives each unfinished transaction a machine.
func (s *Site) recover() error {
	prepared := map[protocol.Txn]bool{}
	for _, id := range s.store.Recovered() {
		var err error
		if strings.HasPrefix(id, recordPrefix) {
			err = s.store.Resolve(id, true)
		} else {
			var t protocol.Txn
			t, err = protocol.ParseTxn(id)
			prepared[t] = true
		}
		if err != nil {
			return err
		}
	}
	err := s.store.Scan(s.ctx, func(key string, value []byte) error {
		_, name, ours := strings.Cut(key, "/")
		if !ours {
			return nil
		}
		t, err := protocol.ParseTxn(name)
		switch {
		case strings.HasPrefix(key, markPrefix):
			s.known[t] = protocol.Committed
		case t.Initiator == s.config.Self || prepared[t] || protocol.State(value[0]).Final():
			s.known[t] = protocol.State(value[0])
		}
		return err
	})
	if err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for t := range prepared {
		s.activate(t).recovered = true
	}
	for t := range s.known {
		if t.Initiator == s.config.Self {
			s.activate(t)
		}
	}
	for _, a := range s.active {
		s.post(a, protocol.Event{Kind: protocol.Recover})
	}
	return nil
}

// Store returns the site's store, for audits. Keys with a slash are the log's.
func (s *Site) Store() *kvstore.Store { return s.store }
