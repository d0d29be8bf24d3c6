package mysql

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// orphans is what recovery remembers about branches between calls.
type orphans struct {
	mu     sync.Mutex
	listed map[string]time.Time // in the last scan; when its session was first seen gone, if it was
	hidden map[string]bool      // not listed by the server, and yet holding its locks
}

func newOrphans() *orphans {
	return &orphans{listed: map[string]time.Time{}, hidden: map[string]bool{}}
}

// observe records whether a branch's session is there, and returns for how long
// it has been gone.
func (o *orphans) observe(name string, held bool) time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	if held {
		o.listed[name] = time.Time{}
		return 0
	}
	if o.listed[name].IsZero() {
		o.listed[name] = time.Now()
	}
	return time.Since(o.listed[name])
}

// scanned takes in a scan. It returns the branches that have lingered since the
// one before with their session not yet seen gone, and the hidden ones.
func (o *orphans) scanned(names []string) (lingering, hidden []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	listed := make(map[string]time.Time, len(names))
	for _, name := range names {
		gone, before := o.listed[name]
		listed[name] = gone
		if before && gone.IsZero() {
			lingering = append(lingering, name)
		}
		delete(o.hidden, name)
	}
	o.listed = listed
	return lingering, slices.Collect(maps.Keys(o.hidden))
}

func (o *orphans) setHidden(name string, hidden bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if hidden {
		o.hidden[name] = true
	} else {
		delete(o.hidden, name)
	}
}
