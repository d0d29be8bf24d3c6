package branch

import (
	"slices"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/core/txn"
)

const own, other = 1, 2

func hear(v txn.Verdict, nonces ...uint64) func(*Machine) Actions {
	return func(m *Machine) Actions { return m.Hear(txn.Answer{Verdict: v, Nonces: nonces}) }
}

var events = map[string]func(*Machine) Actions{
	"enter": func(m *Machine) Actions {
		if m.running == 0 {
			m.Enter()
		}
		return 0
	},
	"leave": func(m *Machine) Actions {
		if m.running > 0 {
			m.Leave()
		}
		return 0
	},
	"prepare":       func(m *Machine) Actions { return m.Prepare([]txn.Branch{{Nonce: other}, {Nonce: own}}) },
	"prepare-other": func(m *Machine) Actions { return m.Prepare([]txn.Branch{{Nonce: other}}) },
	"early":         (*Machine).PrepareEarly,
	"share": func(m *Machine) Actions {
		m.Share(0) // a tally of 0 must count too
		return 0
	},
	"stored":           func(m *Machine) Actions { return m.Prepared(true, true, true) },
	"only-read":        func(m *Machine) Actions { return m.Prepared(true, false, false) },
	"refused":          func(m *Machine) Actions { return m.Prepared(false, false, false) },
	"fail":             (*Machine).Fail,
	"pending":          hear(txn.Pending),
	"in-doubt":         hear(txn.InDoubt),
	"opt-commit":       hear(txn.OptCommitted, own),
	"opt-commit-other": hear(txn.OptCommitted, other),
	"commit":           hear(txn.Committed, own),
	"commit-other":     hear(txn.Committed, other),
	"settled":          func(m *Machine) Actions { return m.Hear(txn.Answer{Verdict: txn.Committed, Settled: true}) },
	"abort":            hear(txn.Aborted),
	"forgotten":        hear(txn.Forgotten),
	"finished": func(m *Machine) Actions {
		if m.State != Committing && m.State != RollingBack {
			return 0
		}
		return m.Finished()
	},
}

func TestLastEventLeadsTo(t *testing.T) {
	for path, want := range map[string]Actions{
		"enter leave prepare":                    StartPrepare,
		"enter prepare":                          Rollback | RequestAbort,
		"prepare-other":                          Rollback,
		"fail":                                   Rollback | RequestAbort,
		"commit-other":                           Rollback,
		"settled":                                Rollback,
		"prepare refused":                        Rollback | RequestAbort,
		"prepare fail":                           CancelPrepare | RequestAbort,
		"prepare abort":                          CancelPrepare,
		"prepare abort stored":                   Rollback,
		"prepare stored":                         VoteYes,
		"prepare stored fail":                    RequestAbort,
		"prepare stored fail commit":             Commit,
		"prepare stored in-doubt":                0,
		"prepare stored in-doubt settled":        Commit,
		"prepare stored opt-commit":              Lend,
		"prepare stored opt-commit-other":        0,
		"prepare stored opt-commit abort":        Rollback,
		"prepare stored commit-other":            Rollback,
		"prepare stored forgotten":               Rollback,
		"prepare stored commit finished":         Acknowledge,
		"prepare stored abort finished":          0,
		"prepare only-read opt-commit":           0,
		"prepare only-read commit finished":      0,
		"prepare stored commit finished prepare": 0,

		"enter leave early":             StartPrepare,
		"enter early":                   0,
		"enter early leave prepare":     StartPrepare,
		"share early":                   0,
		"share early prepare":           StartPrepare,
		"early fail":                    CancelPrepare | RequestAbort,
		"early stored":                  VoteYes,
		"early stored prepare":          0,
		"early stored prepare-other":    0, // only the outcome frees it
		"early stored fail":             RequestAbort,
		"early stored opt-commit":       Lend,
		"early stored opt-commit-other": 0,
		"early stored commit":           Commit,
		"early stored commit-other":     Rollback,
	} {
		m, got := Machine{Nonce: own}, Actions(0)
		for event := range strings.FieldsSeq(path) {
			got = events[event](&m)
		}
		if got != want {
			t.Errorf("%s: got %08b, want %08b", path, got, want)
		}
	}
}

func TestEventsMayComeInAnyOrderAndAnyNumberOfTimes(t *testing.T) {
	type place struct {
		Machine
		done Actions
	}
	seen, states := map[place]bool{}, map[State]bool{}
	var visit func(place, string)
	visit = func(from place, path string) {
		if seen[from] {
			return
		}
		seen[from], states[from.State] = true, true
		if probe := from.Machine; probe.Enter() != (from.State == Working) {
			t.Errorf("%s: work is admitted only before the prepare", path)
		}
		for name, event := range events {
			to := from
			now := event(&to.Machine)
			to.done |= now
			voted := from.done&VoteYes != 0
			for rule, broken := range map[string]bool{
				"nothing but an abort request is done twice": now&from.done&^RequestAbort != 0,
				"a branch commits or rolls back, not both":   to.done&Commit != 0 && to.done&Rollback != 0,
				"no prepare while work is running":           now&StartPrepare != 0 && from.running > 0,
				"a shared branch waits for the list":         to.Early && to.shared,
				"it is early if it prepares without a list":  to.Early != (from.Early || now&StartPrepare != 0 && name == "early"),
				"a yes vote needs a prepare and no abort":    now&VoteYes != 0 && from.done != StartPrepare,
				"lending needs a vote and an opt-commit":     now&Lend != 0 && (!voted || name != "opt-commit"),
				"committing needs a vote and a commit":       now&Commit != 0 && (!voted || name != "commit" && name != "settled"),
				"after its vote it never decides alone": now&Rollback != 0 && voted &&
					!slices.Contains([]string{"abort", "forgotten", "commit-other"}, name),
				"no rollback during the store's prepare": now&Rollback != 0 && from.done&StartPrepare != 0 && !voted &&
					!slices.Contains([]string{"stored", "only-read", "refused"}, name),
				"only a commit is acknowledged": now&Acknowledge != 0 && from.done&Commit == 0,
			} {
				if broken {
					t.Fatalf("%s %s: %s", path, name, rule)
				}
			}
			visit(to, path+" "+name)
		}
	}
	visit(place{Machine: Machine{Nonce: own}}, "")
	if len(states) != int(Done)+1 {
		t.Errorf("reached only the states %v", states)
	}
}
