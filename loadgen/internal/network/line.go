package network

import (
	"context"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// Line runs functions after a delay, in order, on one goroutine.
//
// On Linux an idle Go process rounds its timers up to a whole millisecond, and
// a busy one does not. With delays of 1 ms that would tax exactly those modes
// that leave the processor idle, so a Line sleeps on a precise alarm.
type Line struct {
	alarm *alarm
	late  *measure.Histogram
	done  chan struct{}

	mu    sync.Mutex
	queue []job // by due time
}

type job struct {
	due time.Duration
	run func()
}

// NewLine starts a line that notes in late by how much it overshoots.
func NewLine(late *measure.Histogram) (*Line, error) {
	a, err := newAlarm()
	if err != nil {
		return nil, err
	}
	l := &Line{alarm: a, late: late, done: make(chan struct{})}
	go l.loop()
	return l, nil
}

// After runs f, which must not block, after d.
func (l *Line) After(d time.Duration, f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	due := measure.Now() + d
	i := l.dueBy(due)
	l.queue = slices.Insert(l.queue, i, job{due, f})
	if i == 0 {
		l.alarm.set(d)
	}
}

// Sleep waits for d, or until ctx ends.
func (l *Line) Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return ctx.Err()
	}
	woken := make(chan struct{})
	l.After(d, func() { close(woken) })
	select {
	case <-woken:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close drops what is waiting.
func (l *Line) Close() {
	l.alarm.close()
	<-l.done
}

func (l *Line) dueBy(t time.Duration) int {
	return sort.Search(len(l.queue), func(i int) bool { return l.queue[i].due > t })
}

func (l *Line) loop() {
	defer close(l.done)
	var batch []job
	for l.alarm.wait() {
		l.mu.Lock()
		now := measure.Now()
		n := l.dueBy(now)
		batch = append(batch[:0], l.queue[:n]...)
		clear(l.queue[:n])
		if l.queue = l.queue[n:]; len(l.queue) > 0 {
			l.alarm.set(l.queue[0].due - now)
		}
		l.mu.Unlock()
		for _, j := range batch {
			l.late.Add(now - j.due)
			j.run()
		}
	}
}
