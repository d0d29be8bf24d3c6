// Package checker judges a run from what its clients saw, what its members said
// and what its stores finally hold. It knows nothing of how outcomes are decided.
//
// A workload makes itself checkable by following two rules:
//
//   - Every value that it writes holds the ID of the writing transaction.
//   - It reads a key, under the lock, before it writes it.
//
// Each version then names the one that it replaced, so the order of a key's
// versions is known and need not be searched for. [Check] takes time n log n.
//
// Record a transaction before asking for its commit, so that the record outlives
// an initiator that is killed. An attempt that never asked need not be recorded:
// a version from an unrecorded transaction counts as an aborted write.
package checker

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"
)

// Outcome is what somebody was told about a transaction.
type Outcome uint8

// Unknown also stands for "forgotten", and for a caller that died waiting.
const (
	Unknown Outcome = iota
	Committed
	Aborted
)

var outcomeNames = []string{"unknown", "committed", "aborted"}

func (o Outcome) String() string { return outcomeNames[o] }

// MarshalText returns the outcome's name.
func (o Outcome) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText parses an outcome's name.
func (o *Outcome) UnmarshalText(text []byte) error {
	i := slices.Index(outcomeNames, string(text))
	if i < 0 {
		return fmt.Errorf("%q is not an outcome", text)
	}
	*o = Outcome(i)
	return nil
}

// Key names a value in one store.
type Key struct {
	Store string `json:"store"`
	Name  string `json:"key"`
}

func (k Key) String() string { return k.Store + "/" + k.Name }

// Access is a transaction's use of one key. A transaction lists a key once, and
// again for each range read that covered it before it was written.
type Access struct {
	Key
	// Saw is the writer of the version that was read; "" is the initial state.
	Saw string `json:"saw,omitempty"`
	// Wrote says that the transaction then replaced that version.
	Wrote bool `json:"wrote,omitempty"`
	// Deleted says that this write hides the key from range reads, as the initial state does.
	Deleted bool `json:"deleted,omitempty"`
	// InRange says that a range read covered the key, and Absent that it found nothing there.
	InRange bool `json:"in_range,omitempty"`
	Absent  bool `json:"absent,omitempty"`
}

// Txn is one attempt, as its initiator saw it.
type Txn struct {
	ID string `json:"id"`
	// Start is no later than the first access, and End no earlier than the
	// return of Commit, on a clock that all clients share. End counts only if
	// Outcome is Committed.
	Start time.Duration `json:"start"`
	End   time.Duration `json:"end"`
	// Outcome is what Commit reported.
	Outcome Outcome `json:"outcome"`
	// Answers are what anybody was told on asking about the ID.
	Answers  []Outcome `json:"answers,omitempty"`
	Accesses []Access  `json:"accesses,omitempty"`
}

// Version is what a store finally holds under a key.
type Version struct {
	Key
	Writer string `json:"writer"`
	// Amount is for workloads that move amounts between keys, which all start at zero.
	Amount int64 `json:"amount,omitempty"`
}

// Member is the replicated state of one member once the run is quiet.
type Member struct {
	Name    string `json:"name"`
	Applied uint64 `json:"applied"`
	Digest  string `json:"digest"`
	// Group tells apart sets of members that hold different data.
	Group int `json:"group,omitempty"`
}

// FirstOf returns the member with which the others of its group are compared.
func (h *History) FirstOf(group int) Member {
	return h.Members[slices.IndexFunc(h.Members, func(m Member) bool { return m.Group == group })]
}

// History is the evidence of one run.
type History struct {
	Txns []Txn `json:"-"`
	// Answers are what the members said, in runs that can listen to them.
	Answers []Answer `json:"-"`
	// Final is the committed state of all stores. A key that is left out is in
	// its initial state.
	Final []Version `json:"final"`
	// InDoubt counts the prepared, unresolved branches of each store.
	InDoubt map[string]int `json:"in_doubt"`
	// Members are compared with each other. Sample them until they stand at
	// the same index: one that never gets there is a violation too.
	Members []Member `json:"members"`
	// Unfinished says that the run ended before its final state was read. Only
	// what clients saw is then judged.
	Unfinished bool `json:"unfinished,omitempty"`
}

// formatVersion 2 adds range reads. A history without any is saved as version 1.
const formatVersion = 2

func (h *History) version() int {
	for _, t := range h.Txns {
		if slices.ContainsFunc(t.Accesses, func(a Access) bool { return a.InRange }) {
			return formatVersion
		}
	}
	return 1
}

type header struct {
	Version    int         `json:"version"`
	Violations []Violation `json:"violations"`
	*History
}

// line is any but the first of a saved history.
type line struct {
	*Txn
	Answer *Answer `json:"answer,omitempty"`
}

// Save writes the history as JSON lines: one with the violations and the final
// state, and then one for each transaction and answer, so that grep finds an ID.
func (h *History) Save(path string, found []Violation) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(f)
	enc := json.NewEncoder(w)
	err = enc.Encode(header{h.version(), found, h})
	for i := 0; i < len(h.Txns) && err == nil; i++ {
		err = enc.Encode(&h.Txns[i])
	}
	for i := 0; i < len(h.Answers) && err == nil; i++ {
		err = enc.Encode(line{Answer: &h.Answers[i]})
	}
	return errors.Join(err, w.Flush(), f.Close())
}

// Load reads what [History.Save] wrote.
func Load(r io.Reader) (*History, error) {
	h := new(History)
	dec := json.NewDecoder(r)
	head := header{History: h}
	if err := dec.Decode(&head); err != nil {
		return nil, fmt.Errorf("not a history: %w", err)
	}
	if head.Version == 0 {
		return nil, errors.New("not a history: its first line has no version")
	}
	if head.Version < 0 || head.Version > formatVersion {
		return nil, fmt.Errorf("the history has format version %d, and this program reads up to version %d",
			head.Version, formatVersion)
	}
	for {
		l := line{Txn: new(Txn)}
		switch err := dec.Decode(&l); {
		case errors.Is(err, io.EOF):
			return h, nil
		case err != nil:
			return nil, fmt.Errorf("transaction %d of the history: %w", len(h.Txns)+1, err)
		case l.Answer != nil:
			h.Answers = append(h.Answers, *l.Answer)
		default:
			h.Txns = append(h.Txns, *l.Txn)
		}
	}
}
