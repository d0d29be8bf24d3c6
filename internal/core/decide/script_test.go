package decide

import (
	"encoding/binary"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
)

var update = flag.Bool("update", false, "rewrite the expected output in testdata")

// A script has a command on each line, followed by its output, indented. A
// transaction is a letter and its deadline in seconds: a10. A branch is one
// letter, which also names its participant and its process, so the list pq has
// two. The initiator is i.
//
//	new                          an empty group, with a leader
//	at SECONDS                   cluster time passes
//	commit TXN LIST [dry]        the initiator closes the list
//	vote TXN BRANCH LIST [read] [lends] [dry] [store=N] [after=TXN.BRANCH]... [last]
//	early TXN BRANCH [read] [lends] [store=N] [after=TXN.BRANCH]...
//	abort TXN
//	applied TXN BRANCH [store=N]
//	retire BRANCH [store=N]
//	settings SECONDS CAP
//	ask TXN...
//	overdue [gone=BRANCH]        the leader looks for missing votes
//	hold, release                def-delivery stops, and catches up
//	failover                     a new leader; what was held is lost
//	leap SECONDS, doubt TXN BRANCH, settle TXN commit|abort
//
// After each line, the state must survive a snapshot.
func TestScripts(t *testing.T) {
	for _, s := range playScripts(t) {
		for _, state := range s.images {
			m, err := Restore(strings.NewReader(string(state)))
			if err != nil || !slices.Equal(image(m), state) {
				t.Errorf("%s: a state changed on its way through a snapshot: %v", s.path, err)
			}
		}
		if got := strings.Join(s.got, "\n"); *update {
			if err := os.WriteFile(s.path, []byte(got), 0o600); err != nil {
				t.Fatal(err)
			}
		} else if got != s.want {
			t.Errorf("%s: the output differs; got:\n%s", s.path, got)
		}
	}
}

type script struct {
	path, want string
	got        []string

	decided    *Machine
	opt        *Optimistic
	now, since time.Duration
	holding    bool
	held       []func()

	// Seeds for fuzzing.
	images, logs [][]byte
	logged       time.Duration
}

func playScripts(tb testing.TB) (all []*script) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		tb.Fatal("no scripts", err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			tb.Fatal(err)
		}
		s := &script{path: path, want: strings.ReplaceAll(string(text), "\r\n", "\n")}
		for line := range strings.SplitSeq(s.want, "\n") {
			if strings.HasPrefix(line, " ") {
				continue
			}
			if s.got = append(s.got, line); line != "" && line[0] != '#' {
				words := strings.Fields(line)
				s.run(words[0], words[1:])
				s.images = append(s.images, image(s.decided))
			}
		}
		all = append(all, s)
	}
	return all
}

func number(s string) int {
	n, err := strconv.Atoi(s)
	if err != nil {
		panic(err)
	}
	return n
}

func seconds(s string) time.Duration { return time.Duration(number(s)) * time.Second }

func parseTxn(name string) (id txn.ID) {
	binary.BigEndian.PutUint64(id[6:], uint64(seconds(name[1:]).Milliseconds()))
	id[len(id)-1] = name[0]
	return id
}

func txnName(id txn.ID) string { return fmt.Sprintf("%c%.0f", id[len(id)-1], id.Deadline().Seconds()) }

func parseList(letters string) (list []txn.Branch) {
	for _, b := range letters {
		list = append(list, txn.Branch{Participant: string(b), Nonce: uint64(b), Process: txn.Process(b)})
	}
	return list
}

func letters[T ~uint64](all []T) (s string) {
	for _, n := range all {
		s += string(rune(n))
	}
	return s
}

func (s *script) run(word string, args []string) {
	switch word {
	case "new":
		s.decided, s.logged, s.logs = New(), 0, append(s.logs, nil)
		fallthrough
	case "failover":
		s.now, s.since, s.opt, s.holding, s.held = s.decided.now, s.decided.now, s.decided.Optimistic(), false, nil
	case "at":
		now := seconds(args[0])
		s.now = now
		s.log(func() []Effect {
			s.print(s.opt.Advance(now))
			return s.decided.Advance(now)
		})
	case "hold":
		s.holding = true
	case "release":
		for _, deliver := range s.held {
			deliver()
		}
		s.holding, s.held = false, nil
	case "leap":
		s.decided.Leap(seconds(args[0]))
		s.run("failover", nil)
	case "ask":
		for _, name := range args {
			s.say("%s: %s", name, describe(s.decided.Answer(parseTxn(name))))
		}
	case "overdue":
		aborts, prepares := s.opt.Overdue(s.now, Patience{s.since, 2 * time.Second, func(p txn.Process) bool {
			return !slices.Contains(args, "gone="+string(rune(p)))
		}})
		s.print(prepares)
		for _, c := range aborts {
			s.multicast(0, c)
		}
	default:
		s.multicast(parseCommand(word, args))
	}
}

func parseCommand(word string, args []string) (from txn.Process, c *txn.Command) {
	from, c = 'i', &txn.Command{DryRun: slices.Contains(args, "dry")}
	switch word {
	case "commit":
		c.Op, c.Txn, c.Branches = txn.OpCommit, parseTxn(args[0]), parseList(args[1])
	case "abort":
		c.Op, c.Txn, c.Reason = txn.OpAbort, parseTxn(args[0]), txn.Requested
	case "vote":
		from = txn.Process(args[1][0])
		c.Op, c.Txn, c.Branches, c.Participant, c.Nonce = txn.OpVote, parseTxn(
			args[0],
		), parseList(
			args[2],
		), args[1], uint64(
			from,
		)
		c.Wrote, c.Lends = !slices.Contains(args, "read"), slices.Contains(args, "lends")
		if slices.Contains(args, "last") {
			c.Initiator = 'i'
		}
	case "early":
		from, c = parseCommand("vote", slices.Concat(args[:2], args[1:]))
		c.Op = txn.OpEarlyVote
		return from, c
	case "applied", "doubt":
		from = txn.Process(args[1][0])
		c.Op, c.Participant, c.Refs = txn.OpApplied, args[1], []txn.Ref{{Txn: parseTxn(args[0]), Nonce: uint64(from)}}
		if word == "doubt" {
			c.Op = txn.OpDoubt
		}
	case "retire":
		from, c.Op, c.Participant = 0, txn.OpRetire, args[0]
	case "settle":
		c.Op, c.Txn, c.Commit = txn.OpSettle, parseTxn(args[0]), args[1] == "commit"
	case "settings":
		c.Op, c.Retention, c.MaxRetained = txn.OpSettings, seconds(args[0]), number(args[1])
	default:
		panic("unknown command " + word)
	}
	c.Store = uint64(from)
	for _, arg := range args {
		if store, ok := strings.CutPrefix(arg, "store="); ok {
			c.Store = uint64(number(store))
		} else if lender, ok := strings.CutPrefix(arg, "after="); ok {
			name, branch, _ := strings.Cut(lender, ".")
			c.Refs = append(c.Refs, txn.Ref{Txn: parseTxn(name), Nonce: uint64(branch[0])})
		}
	}
	return from, c
}

func (s *script) multicast(from txn.Process, c *txn.Command) {
	now, payload, log := s.now, c.Encode(), &s.logs[len(s.logs)-1]
	*log = append(append(*log, byte(min(255, (now-s.logged)/(100*time.Millisecond))), byte(len(payload))), payload...)
	s.logged = now
	s.print(s.opt.Apply(now, from, c))
	s.log(func() []Effect { return s.decided.Apply(now, from, c) })
}

func (s *script) log(entry func() []Effect) {
	if deliver := func() { s.print(entry()) }; s.holding {
		s.held = append(s.held, deliver)
	} else {
		deliver()
	}
}

func (s *script) print(effects []Effect) {
	for _, e := range effects {
		what := describe(e.Answer)
		if e.Prepare != nil {
			what = "prepare"
		} else if e.Decided {
			s.opt.Confirm(e.Txn)
		} else if e.Verdict != txn.OptCommitted {
			what += " (repeated)"
		}
		s.say("%s: %s -> [%s]", txnName(e.Txn), what, letters(e.Recipients(nil)))
	}
}

func (s *script) say(format string, args ...any) {
	s.got = append(s.got, "    "+fmt.Sprintf(format, args...))
}

func describe(a txn.Answer) string {
	text := strings.ToLower(strings.TrimPrefix(a.Verdict.String(), "VERDICT_"))
	switch {
	case a.Verdict == txn.Aborted:
		return text + ", " + txn.ReasonName(a.Reason)
	case a.Settled && a.Nonces != nil:
		return text + " by an operator, for " + letters(a.Nonces)
	case a.Settled:
		return text + " by an operator"
	case a.Applied:
		return text + " for " + letters(a.Nonces) + ", applied"
	case a.Nonces != nil:
		return text + " for " + letters(a.Nonces)
	}
	return text
}
