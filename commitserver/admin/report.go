package admin

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// Seconds is a duration that JSON shows as a number of seconds.
type Seconds time.Duration

// String rounds to tenths of a second, or from one minute on to seconds.
func (s Seconds) String() string {
	if d := time.Duration(s); d < time.Minute {
		return d.Round(100 * time.Millisecond).String()
	}
	return time.Duration(s).Round(time.Second).String()
}

// MarshalJSON rounds to milliseconds.
func (s Seconds) MarshalJSON() ([]byte, error) {
	return json.Marshal(float64(time.Duration(s).Milliseconds()) / 1000)
}

// UnmarshalJSON reads what MarshalJSON wrote, so the JSON of commitsrv can be decoded into a report.
func (s *Seconds) UnmarshalJSON(text []byte) error {
	seconds := time.Duration(*s).Seconds() // null changes nothing
	if err := json.Unmarshal(text, &seconds); err != nil {
		return err
	}
	if math.Abs(seconds) >= time.Duration(math.MaxInt64).Seconds() {
		return fmt.Errorf("%g seconds is too long for a duration", seconds)
	}
	*s = Seconds(math.Round(seconds * float64(time.Second)))
	return nil
}

// Status is one member's view of the cluster.
type Status struct {
	Cluster string   `json:"cluster"`
	Member  string   `json:"member"`  // whose view it is
	Leading bool     `json:"leading"` // of that member
	Problem string   `json:"problem"` // why it is not ready; empty if it is
	Leader  string   `json:"leader"`
	Term    uint64   `json:"term"`
	Applied uint64   `json:"applied_index"`
	Clients int      `json:"clients"`
	Members []Member `json:"members"`
	Version int      `json:"protocol_version"` // in force; with no leader, a lower bound

	Open       int     `json:"open"`      // undecided transactions
	Unapplied  int     `json:"unapplied"` // commits with an acknowledgement owed
	InDoubt    int     `json:"in_doubt"`
	Retained   int     `json:"retained_outcomes"`
	Retention  Seconds `json:"retention_seconds"`
	Recoveries int     `json:"recoveries"` // from disasters

	// Only a Client sets these. BestSurvivor is empty if a leader answered. Otherwise
	// it is the member, of those that answered, that would keep the most in a recovery.
	BestSurvivor string   `json:"best_survivor"`
	Answers      []Answer `json:"answers"`
}

// Answer is what a Client heard at one address. It has Problem, or else the others.
type Answer struct {
	Address string `json:"address"`
	Member  string `json:"member"`
	Cluster string `json:"cluster"`
	Kept    uint64 `json:"kept_index"` // the last log entry that a recovery from this member would keep
	Problem string `json:"problem"`
}

// Member is one line of a Status.
type Member struct {
	Name      string `json:"name"`
	Address   string `json:"address"`
	Role      Role   `json:"role"`
	Reachable bool   `json:"reachable"`
	Ready     bool   `json:"ready"`
	Applied   uint64 `json:"applied_index"`    // as last heard, up to 100 ms ago if reachable
	Lag       uint64 `json:"lag_entries"`      // log entries behind the most up to date member
	Problem   string `json:"problem"`          // why it is not ready
	Version   int    `json:"protocol_version"` // the newest that it speaks, as last heard; 0 if unknown
}

// Role is a member's part in the cluster.
type Role string

// The roles.
const (
	Leader   Role = "leader"
	Follower Role = "follower"
	Learner  Role = "learner" // has no vote yet
)

// State is where a transaction stands.
type State string

// The states. Only the first three are listed as unfinished.
const (
	Open      State = "open"
	Unapplied State = "unapplied" // committed, with an acknowledgement owed
	InDoubt   State = "in_doubt"
	Unseen    State = "unseen" // no vote or request yet, and the deadline is ahead
	Committed State = "committed"
	Aborted   State = "aborted"
	Forgotten State = "forgotten"
)

// Txn is what the cluster knows of a transaction.
type Txn struct {
	ID               string   `json:"id"`
	State            State    `json:"state"`
	Reason           string   `json:"reason"`            // of an abort
	Settled          bool     `json:"settled"`           // by an operator, after a disaster
	Age              Seconds  `json:"age_seconds"`       // since its first message; of a commit, since then
	BranchesComplete bool     `json:"branches_complete"` // Branches is the whole list
	Branches         []Branch `json:"branches"`
	Lenders          []string `json:"lenders"` // those not known to have committed; at most 64
}

// Branch is one line of a Txn.
type Branch struct {
	Participant string `json:"participant"`
	Nonce       string `json:"nonce"`
	Connected   bool   `json:"connected"` // its process, to this member
	Voted       bool   `json:"voted"`
	AckOwed     bool   `json:"acknowledgement_owed"`
	Prepared    bool   `json:"prepared"`    // in doubt, and reported by its store as still prepared
	Early       bool   `json:"voted_early"` // it voted while the work went on, and no list has named it
}

// HasEarlyVote reports whether a branch has voted early, and no list has named it. Its
// transaction's work may never have ended, or it may stem from a repeated request.
func (t Txn) HasEarlyVote() bool {
	return slices.ContainsFunc(t.Branches, func(b Branch) bool { return b.Early })
}

// WaitingFor says in a few words what keeps the transaction from finishing.
func (t Txn) WaitingFor() string {
	var parts []string
	add := func(what string, is func(Branch) bool) {
		var names []string
		for _, b := range t.Branches {
			if is(b) && !slices.Contains(names, b.Participant) {
				names = append(names, b.Participant)
			}
		}
		if len(names) > 0 {
			parts = append(parts, what+" "+strings.Join(names, ", "))
		}
	}
	switch t.State {
	case Open:
		if !t.BranchesComplete && t.HasEarlyVote() {
			parts = append(parts, "the end of its work")
		} else if !t.BranchesComplete {
			parts = append(parts, "its first vote")
		}
		add("vote of", func(b Branch) bool { return !b.Voted })
	case Unapplied:
		add("acknowledgement of", func(b Branch) bool { return b.AckOwed })
	case InDoubt:
		parts = append(parts, "an operator")
		add("prepared at", func(b Branch) bool { return b.Prepared })
	default:
	}
	if n := len(t.Lenders); n == 1 {
		parts = append(parts, "lender "+t.Lenders[0])
	} else if n > 1 {
		parts = append(parts, fmt.Sprintf("lender %s and %d more", t.Lenders[0], n-1))
	}
	return strings.Join(parts, "; ")
}

// Filter selects unfinished transactions. The zero value selects all.
type Filter struct {
	MinAge      time.Duration
	State       State
	Participant string
	Limit       int // at most MaxListed, which is also the default
}

// MaxListed bounds the lines of one reply.
const MaxListed = 1000

// TxnList is the oldest of the transactions that a Filter selects.
type TxnList struct {
	Total int   `json:"total"` // of those selected, listed or not
	Txns  []Txn `json:"transactions"`
}

// Participant is a store, and what waits for it.
type Participant struct {
	Name    string `json:"name"`
	Store   string `json:"store"`
	Retired bool   `json:"retired"`
	// Silent is the time since the store last called this member, or nil if it
	// has not. Only the leader hears from every store regularly.
	Silent    *Seconds `json:"silent_seconds"`
	VotesOwed int      `json:"votes_owed"`
	AcksOwed  int      `json:"acknowledgements_owed"`
	InDoubt   int      `json:"in_doubt"` // branches
}
