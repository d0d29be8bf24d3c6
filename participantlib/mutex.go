package participantlib

import "sync"

// mutex is a sync.Mutex that can put off the start of goroutines until it is freed.
// One that started at once would soon need the mutex, and spin for it on another core.
type mutex struct {
	mu       sync.Mutex
	starting []func() // empty while mu is free
}

func (m *mutex) Lock() { m.mu.Lock() }

func (m *mutex) Unlock() {
	starting := m.starting
	m.starting = nil
	m.mu.Unlock()
	for _, f := range starting {
		go f()
	}
}

// goLocked has the next Unlock start f in a goroutine.
func (m *mutex) goLocked(f func()) { m.starting = append(m.starting, f) }
