package traffic

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// Recorder is the [Sink] of a run. It keeps the history of the whole run, and
// counts the attempts that end within the measured window.
type Recorder struct {
	latency measure.Histogram

	mu   sync.Mutex
	txns []checker.Txn
	said []checker.Answer
	open map[string]int // intents with no ending yet, as indexes of txns
	// strays came before their intents or after their endings, by another process's stream.
	strays   map[string][]LastStep
	from, to time.Duration
	tally    Tally
	byClient []int64
	busy     []uint64         // a bit for each millisecond since from that saw a commit
	aborts   map[string]int64 // since the last TakeAborts
}

// Tally is what happened in the measured window.
type Tally struct {
	Committed, Aborted, Cascaded, Unknown int64

	Reasons      map[string]int64
	LeastCommits int64 // of any one client
	Latency      measure.Spread
	LastError    string
}

// NewRecorder returns a recorder whose window has not begun.
func NewRecorder(clients int) *Recorder {
	return &Recorder{
		open:     map[string]int{},
		strays:   map[string][]LastStep{},
		byClient: make([]int64, clients),
		tally:    Tally{Reasons: map[string]int64{}},
		aborts:   map[string]int64{},
	}
}

// Measure begins the window, and returns the time at which it did.
func (r *Recorder) Measure() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.from, r.to = measure.Now(), math.MaxInt64
	return r.from
}

// End ends the window.
func (r *Recorder) End(at time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.to = at
}

// Intent implements [Sink].
func (r *Recorder) Intent(t checker.Txn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open[t.ID] = len(r.txns)
	r.txns = append(r.txns, t)
}

// LastStep implements [Sink].
func (r *Recorder) LastStep(s LastStep) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i, ok := r.open[s.ID]; ok {
		r.txns[i].Accesses = appendAccesses(r.txns[i].Accesses, s.Step, s.Saw)
	} else {
		r.strays[s.ID] = append(r.strays[s.ID], s)
	}
}

// Attempt implements [Sink].
func (r *Recorder) Attempt(a Attempt) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i, ok := r.open[a.ID]; ok {
		r.txns[i].Outcome, r.txns[i].End = a.Outcome, a.At
		delete(r.open, a.ID)
	}
	if a.Error != "" {
		r.tally.LastError = a.Error
	}
	if r.to == 0 || a.At < r.from {
		return
	}
	switch a.Outcome {
	case checker.Committed:
		ms := int((a.At - r.from) / time.Millisecond)
		for len(r.busy) <= ms/64 {
			r.busy = append(r.busy, 0)
		}
		r.busy[ms/64] |= 1 << (ms % 64)
	case checker.Aborted:
		r.aborts[a.Reason]++
	case checker.Unknown:
		r.tally.Unknown++ // also past the window: these take long to end, and are too rare to drop
	}
	if a.At < r.to {
		r.count(a)
	}
}

// Said implements [Sink].
func (r *Recorder) Said(answers []checker.Answer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.said = append(r.said, answers...)
}

// AllSaid returns the members' answers so far.
func (r *Recorder) AllSaid() []checker.Answer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.said)
}

func (r *Recorder) count(a Attempt) {
	switch a.Outcome {
	case checker.Committed:
		r.tally.Committed++
		r.byClient[a.Client]++
		r.latency.Add(a.Latency)
	case checker.Aborted:
		r.tally.Aborted++
		r.tally.Reasons[a.Reason]++
		if a.Cascaded {
			r.tally.Cascaded++
		}
	case checker.Unknown:
	}
}

// Committed returns the commits counted so far.
func (r *Recorder) Committed() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.tally.Committed
}

// TakeAborts returns the aborts since the last call, by reason.
func (r *Recorder) TakeAborts() map[string]int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	taken := r.aborts
	r.aborts = map[string]int64{}
	return taken
}

// Stall returns, to the millisecond, the longest time with no commit between
// two times in or after the window.
func (r *Recorder) Stall(from, to time.Duration) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	var longest, run time.Duration
	for ms := int((from - r.from) / time.Millisecond); ms < int((to-r.from)/time.Millisecond); ms++ {
		run += time.Millisecond
		longest = max(longest, run)
		if ms/64 < len(r.busy) && r.busy[ms/64]&(1<<(ms%64)) != 0 {
			run = 0
		}
	}
	return longest
}

// Since returns the history from the nth transaction on, as it stands now.
func (r *Recorder) Since(n int) []checker.Txn {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.txns[n:])
}

// Answer notes what the cluster said when asked about the nth transaction.
func (r *Recorder) Answer(n int, o checker.Outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.txns[n].Answers = append(r.txns[n].Answers, o)
}

// Finish returns the tally and the history, once all clients and callees have stopped.
// An intent whose client died counts as unknown.
func (r *Recorder) Finish() (Tally, []checker.Txn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, t := range r.txns {
		for _, s := range r.strays[t.ID] {
			r.txns[i].Accesses = appendAccesses(r.txns[i].Accesses, s.Step, s.Saw)
		}
		delete(r.strays, t.ID)
	}
	t := r.tally
	t.Reasons = maps.Clone(t.Reasons)
	t.Unknown += int64(len(r.open))
	t.LeastCommits = slices.Min(r.byClient)
	t.Latency = r.latency.Take().Spread()
	return t, r.txns
}
