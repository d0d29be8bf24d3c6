package classes

import (
	"strings"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// script drives a replica that is the master of everything.
type script struct {
	*testing.T
	*Machine
	runs map[string]uint64
}

func newScript(t *testing.T, c Config) script {
	c.Self, c.Seats = 1, 1
	s := script{t, New(c), map[string]uint64{}}
	s.DefDeliver(Message{Kind: Join, From: 1})
	return s
}

// writer returns a transaction that writes the class of each letter of its name.
func writer(name string) Message {
	var ops []workload.Op
	for _, class := range name {
		ops = append(ops, workload.Op{Key: int(class), Write: true})
	}
	return Message{Txn: Txn{ID: name, Plan: workload.Plan{{Ops: ops}}}}
}

// after does steps such as "opt ab", and checks their effects.
func (s script) after(steps, want string) {
	s.Helper()
	var got []string
	for step := range strings.SplitSeq(steps, ", ") {
		switch verb, id, _ := strings.Cut(step, " "); verb {
		case "opt":
			s.OptDeliver(writer(id))
		case "def":
			s.DefDeliver(writer(id))
		case "yield":
			s.DefDeliver(Message{Kind: Yield, From: 1, ID: id})
		case "end":
			s.Executed(id, s.runs[id])
		}
		for _, e := range s.Take() {
			if e.Op == Start {
				s.runs[e.Txn.ID] = e.Run
			}
			if e.Op != Multicast {
				verb := map[Op]string{Start: "start ", Undo: "undo ", Commit: "commit ", WrongOrder: "wrong "}[e.Op]
				got = append(got, verb+e.Txn.ID)
			} else if e.Message.Kind == Yield {
				got = append(got, "yield "+e.Message.ID)
			}
		}
	}
	if strings.Join(got, ", ") != want {
		s.Fatalf("after %q: got %q, want %q", steps, got, want)
	}
}

func TestAWrongOrderUndoesOnlyWhatConflicts(t *testing.T) {
	s := newScript(t, Config{})
	s.after("opt ab, opt x, opt bc, opt cd", "start ab, start x")
	s.after("end ab, end x", "") // nobody builds on work that may be undone
	s.after("def x", "commit x")
	s.after("def bc", "wrong bc, undo ab, start bc")
	s.after("end bc", "commit bc, start ab, start cd")
}

func TestReorderingCommitsInTheOptimisticOrder(t *testing.T) {
	s := newScript(t, Config{Reorder: true})
	s.after("opt ab, opt bc, end ab", "start ab")
	s.after("def bc, def ab", "wrong bc, yield bc")
	s.after("yield bc", "commit ab, start bc")
}

func TestATransactionYieldsOnlyOnce(t *testing.T) {
	s := newScript(t, Config{Reorder: true})
	s.after("opt ab, def bc", "start ab, wrong bc, yield bc")
	s.after("yield bc", "undo ab, start bc")
}

func TestThePessimistWaitsForDefDelivery(t *testing.T) {
	s := newScript(t, Config{Pessimistic: true})
	s.after("opt a", "")
	s.after("def a, end a", "start a, commit a")
}
