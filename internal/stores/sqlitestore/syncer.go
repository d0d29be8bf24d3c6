package sqlitestore

import "sync"

// syncer syncs the write-ahead log. All who wait while one sync runs share the next.
type syncer struct {
	sync func() error

	mu              sync.Mutex
	written, synced uint64        // count commits; synced never passes written
	running         chan struct{} // closed when the sync under way ends; nil if there is none
	err             error         // never cleared: after a failed sync, a later one proves nothing
}

func (s *syncer) noteWrite() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written++
}

// flush returns once all that was written before the call is synced.
func (s *syncer) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for wanted := s.written; s.err == nil && s.synced < wanted; {
		if s.running != nil {
			s.awaitLocked()
			continue
		}
		covered := s.written
		s.running = make(chan struct{})
		s.mu.Unlock()
		err := s.sync()
		s.mu.Lock()
		close(s.running)
		s.running, s.synced, s.err = nil, covered, err
	}
	return s.err
}

func (s *syncer) awaitLocked() {
	running := s.running
	s.mu.Unlock()
	<-running
	s.mu.Lock()
}

// close waits for a sync that is under way, and refuses later ones.
func (s *syncer) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.running != nil {
		s.awaitLocked()
	}
	s.err = ErrClosed
}
