package simtest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// event is something that a run must have seen, or it has shown too little.
type event string

const (
	commits         event = "commits"
	hintedCommits   event = "commits-by-last-call"
	answers         event = "answers"
	wrongOptCommits event = "wrong-opt-commits"
	cascades        event = "cascading-aborts"
	installs        event = "snapshot-installs"
	overflows       event = "queue-overflows"
	mtuFalls        event = "mtu-falls"
	clockSteps      event = "clock-steps"
	deadInitiators  event = "dead-initiators"
	memberChanges   event = "member-changes"
	longOutages     event = "long-outages"
	rests           event = "rests"
)

var events = []event{
	commits, hintedCommits, answers, wrongOptCommits, cascades, installs, overflows,
	mtuFalls, clockSteps, deadInitiators, memberChanges, longOutages, rests,
}

type tally map[event]int

func (w *world) count(e event, n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tally[e] += n
}

func (w *world) counted() tally {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.tally)
}

func (t tally) add(other tally) {
	for e, n := range other {
		t[e] += n
	}
}

func (t tally) lacking() []event {
	return slices.DeleteFunc(slices.Clone(events), func(e event) bool { return t[e] > 0 })
}

func (t tally) String() string {
	var parts []string
	for _, e := range events {
		parts = append(parts, fmt.Sprintf("%s=%d", e, t[e]))
	}
	return strings.Join(parts, " ")
}
