package participantlib

import (
	"errors"
	"fmt"
	"slices"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// sharing says whether a participant may have a second branch in a transaction.
type sharing = wire.Sharing

const (
	unchecked   = wire.Sharing_SHARING_UNCHECKED
	required    = wire.Sharing_SHARING_REQUIRED
	independent = wire.Sharing_SHARING_INDEPENDENT
)

// forbidden reports whether two branches at one participant exclude each other.
func forbidden(a, b sharing) bool {
	return a != independent && b != independent && (a == required || b == required)
}

func stricter(a, b sharing) sharing {
	if a == independent || b == required {
		return b
	}
	return a
}

// entry is a place in a transaction's list, with the note that only callers see.
type entry struct {
	txn.Branch
	tally   bool // it stands for later visits to a branch: see package branch
	done    bool // its participant takes no more work
	early   bool // it is preparing without the list
	sharing sharing
	peer    uint64 // the digest of JoinOptions.Self, or 0
}

// splitError refuses a second branch.
type splitError struct{ participant string }

func (e splitError) Error() string {
	return fmt.Sprintf("participant %s: %v, and one branch would not see the other's writes: "+
		"send a transaction's calls to one process, or declare them independent", e.participant, ErrBranchElsewhere)
}

func (e splitError) Unwrap() error { return ErrBranchElsewhere }

func (c *Client) warnOfSecondBranch(participant string) {
	c.warnings.Warn().Str("participant", participant).
		Msg("a transaction has a second branch at one participant, which does not see the writes of the first: " +
			"use txhttp.Handler or Client.JoinWith")
}

// enlist adds an entry to the handle's list, or fails the handle.
func (tx *Tx) enlist(e entry) error {
	if txn.Find(tx.list, e.Nonce) >= 0 || tx.summed[e.Nonce] {
		return nil // the receipt was added before
	}
	if err := tx.checkSplit(e); err != nil {
		return err
	}
	if e.tally {
		if tx.summed == nil {
			tx.summed = map[uint64]bool{}
		}
		tx.summed[e.Nonce] = true
		for i := range tx.entries {
			if sum := &tx.entries[i]; sum.tally && sum.Participant == e.Participant && sum.Process == e.Process {
				sum.Nonce, sum.sharing, sum.peer = sum.Nonce+e.Nonce, stricter(sum.sharing, e.sharing), max(sum.peer, e.peer)
				sum.done = sum.done || e.done
				tx.list[i] = sum.Branch
				return nil
			}
		}
	}
	if len(tx.list) == MaxBranches {
		return tx.fail(ReasonRefused, fmt.Errorf(
			"the limit is %d branches in a transaction, and one that several calls use counts twice", MaxBranches))
	}
	tx.list, tx.entries = append(tx.list, e.Branch), append(tx.entries, e)
	return nil
}

// checkSplit compares e with the entries of its participant in other processes. A
// callee checks those in its token. Calls that ran at the same time know nothing of
// each other, so the caller checks again as their receipts come in.
func (tx *Tx) checkSplit(e entry) error {
	for _, entries := range [][]entry{tx.inherited, tx.entries} {
		for _, other := range entries {
			switch {
			case other.Participant != e.Participant || other.Process == e.Process:
			case forbidden(e.sharing, other.sharing) && e.peer != 0 && e.peer == other.peer:
				return tx.fail(ReasonProcessGone, fmt.Errorf(
					"participant %s has restarted, or two of its processes have the same name", e.Participant))
			case forbidden(e.sharing, other.sharing):
				return tx.fail(ReasonRefused, splitError{e.Participant})
			case e.sharing == unchecked && other.sharing == unchecked && !e.tally && !other.tally:
				tx.client.warnOfSecondBranch(e.Participant)
			}
		}
	}
	return nil
}

// knows reports whether the handle or its callers have listed a nonce.
func (tx *Tx) knows(nonce uint64) bool {
	return txn.Find(tx.list, nonce) >= 0 ||
		slices.ContainsFunc(tx.inherited, func(e entry) bool { return e.Nonce == nonce })
}

func encodeEntries(entries []entry) ([]*wire.Branch, []*wire.EntryNote) {
	list, notes := make([]txn.Branch, len(entries)), make([]*wire.EntryNote, len(entries))
	for i, e := range entries {
		list[i], notes[i] = e.Branch, &wire.EntryNote{
			Tally: e.tally, Sharing: e.sharing, Peer: e.peer, Done: e.done, Early: e.early,
		}
	}
	return txn.EncodeBranches(list), notes
}

func decodeEntries(branches []*wire.Branch, notes []*wire.EntryNote) ([]entry, error) {
	list, err := txn.DecodeBranches(branches)
	if err != nil {
		return nil, err
	}
	if len(notes) != 0 && len(notes) != len(list) {
		return nil, errors.New("its notes do not match its branches")
	}
	entries := make([]entry, len(list))
	for i, b := range list {
		entries[i].Branch = b
	}
	for i, note := range notes {
		e := &entries[i]
		e.tally, e.sharing, e.peer, e.done, e.early = note.Tally, note.Sharing, note.Peer, note.Done, note.Early
		if e.sharing != unchecked && e.sharing != independent {
			e.sharing = required // also for a value from a newer version
		}
	}
	return entries, nil
}
