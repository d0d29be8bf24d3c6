// Package admin is what an operator can see of a cluster and do to it.
//
//	commitsrv ─▶ Client ── AdminRequest ──▶ Desk ─▶ the member, its log, its state
//	status page ──────────────────────────▶ Desk
//
// A [Desk] sits in each member. It reports from that member's def-delivered
// state, so it works with no leader. Only a leader's makes changes, and it replies
// once it has seen their result. A [Client] finds the leader, starting from any
// member. The reports' JSON forms are what commitsrv prints.
package admin

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Seconds is a duration that JSON shows as a number of seconds.
type Seconds time.Duration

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

	Open       int     `json:"open"`      // undecided transactions
	Unapplied  int     `json:"unapplied"` // commits with an acknowledgement owed
	InDoubt    int     `json:"in_doubt"`
	Retained   int     `json:"retained_outcomes"`
	Retention  Seconds `json:"retention_seconds"`
	Recoveries int     `json:"recoveries"` // from disasters
}

// Member is one line of a Status.
type Member struct {
	Name      string `json:"name"`
	Address   string `json:"address"`
	Role      string `json:"role"` // leader, follower, or learner if it has no vote yet
	Reachable bool   `json:"reachable"`
	Ready     bool   `json:"ready"`
	Applied   uint64 `json:"applied_index"` // as last heard, up to 100 ms ago if reachable
	Lag       uint64 `json:"lag_entries"`   // log entries behind the furthest member
	Problem   string `json:"problem"`       // why it is not ready
}

const learner = "learner"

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
	ID       string   `json:"id"`
	State    State    `json:"state"`
	Reason   string   `json:"reason"`            // of an abort
	Settled  bool     `json:"settled"`           // by an operator, after a disaster
	Age      Seconds  `json:"age_seconds"`       // since its first message; of a commit, since then
	Listed   bool     `json:"branches_complete"` // Branches is the whole list
	Branches []Branch `json:"branches"`
	Lenders  []string `json:"lenders"` // those not known to have committed; at most 64
}

// Branch is one line of a Txn.
type Branch struct {
	Participant string `json:"participant"`
	Nonce       string `json:"nonce"`
	Connected   bool   `json:"connected"` // its process, to this member
	Voted       bool   `json:"voted"`
	Owing       bool   `json:"acknowledgement_owed"`
	Prepared    bool   `json:"prepared"` // in doubt, and reported by its store as still prepared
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
		if !t.Listed {
			parts = append(parts, "its first vote")
		}
		add("vote of", func(b Branch) bool { return !b.Voted })
	case Unapplied:
		add("acknowledgement of", func(b Branch) bool { return b.Owing })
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

// Txns is the oldest of the transactions that a Filter selects.
type Txns struct {
	Total int   `json:"total"` // of those selected, listed or not
	Txns  []Txn `json:"transactions"`
}

// Participant is a store, and what waits for it.
type Participant struct {
	Name    string `json:"name"`
	Store   string `json:"store"`
	Retired bool   `json:"retired"`
	// Silent is the time since the store last called this member, or nil if it
	// has not. Stores call the leader four times a second.
	Silent   *Seconds `json:"silent_seconds"`
	Votes    int      `json:"votes_owed"`
	Acks     int      `json:"acknowledgements_owed"`
	Prepared int      `json:"in_doubt"` // branches
}
