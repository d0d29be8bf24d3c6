package explore

import (
	"encoding/binary"
	"time"

	"github.com/optcommit/optcommit/internal/core/locktable"
	"github.com/optcommit/optcommit/internal/core/txn"
)

const (
	maxTxns     = 8
	maxKeys     = 2 // at each store
	voteTimeout = 2 * time.Second

	// No rule looks at the reason for an abort request, so one keeps states few.
	anyReason = txn.Deadline
)

var modes = []struct {
	name string
	mode locktable.Mode
}{{"off", locktable.Off}, {"hold", locktable.Hold}, {"chain", locktable.Chain}, {"eager", locktable.Eager}}

// plan is what stays the same throughout a run.
type plan struct {
	stores      []locktable.Config
	txns        []txnPlan
	retention   time.Duration
	maxRetained int
	instants    []time.Duration // at which the clock stops; by the last, all is forgotten
	large       bool            // adds a follower, late calls, long outages and noticing dead processes
	upgrading   bool            // a store ignores hints until it has heard of the switch to version 2
}

type txnPlan struct {
	ops      []op
	deadline time.Duration
	dryRun   bool
	direct   bool // the initiator sends the prepares, as to branches in its own process
	hints
}

// op reads a key, and may append to it.
type op struct {
	store, key int
	write      bool
}

func (p *plan) id(t int) (id txn.ID) {
	binary.BigEndian.PutUint64(id[6:], uint64(p.txns[t].deadline.Milliseconds()))
	id[len(id)-1] = byte(t)
	return id
}

func index(id txn.ID) int { return int(id[len(id)-1]) }

func letter(t int) string { return "abcdefgh"[t : t+1] }

func storeName(store int) string { return "PQRS"[store : store+1] }

func keyName(key int) string { return "xy"[key : key+1] }

// A nonce's thousands are its transaction, counted from 1.
func (p *plan) ref(nonce uint64) txn.Ref { return txn.Ref{Txn: p.id(txnOf(nonce)), Nonce: nonce} }

func txnOf(nonce uint64) int { return int(nonce/1000) - 1 }

// set is a set of transactions.
type set uint8

func (s set) has(t int) bool { return s>>t&1 == 1 }

func (s *set) add(t int) { *s |= 1 << t }
