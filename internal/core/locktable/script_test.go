package locktable

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var update = flag.Bool("update", false, "rewrite the expected output in testdata")

var modes = map[string]Mode{"off": Off, "hold": Hold, "chain": Chain, "eager": Eager}

// A script has a command on each line, followed by its output, indented:
//
//	new MODE [DEPTH]    an empty table
//	begin OWNER...      an owner's digits are its transaction's age: t1 is older
//	                    than t2, and t1a and t1b are branches of one transaction
//	share, lock OWNER KEY
//	read OWNER KEY
//	put OWNER KEY VALUE    lock, which must be granted at once, and write
//	scan OWNER FROM TO  lock a range as far as its first busy key, and keep that part
//	recover OWNER ORDER KEY=VALUE...
//	beware, cancel, wound, prepare, lend, commit, abort OWNER
//	early OWNER         ask whether it may vote early
//	show
func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatal("no scripts", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			want := strings.Split(strings.ReplaceAll(string(text), "\r\n", "\n"), "\n")
			var s script
			var got []string
			for _, line := range want {
				if strings.HasPrefix(line, " ") {
					continue
				}
				got = append(got, line)
				if line != "" && line[0] != '#' {
					for _, out := range s.run(strings.Fields(line)) {
						got = append(got, "    "+out)
					}
				}
			}
			if *update {
				if err := os.WriteFile(path, []byte(strings.Join(got, "\n")), 0o600); err != nil {
					t.Fatal(err)
				}
			} else if !slices.Equal(got, want) {
				t.Errorf("the output differs; got:\n%s", strings.Join(got, "\n"))
			}
		})
	}
}

type script struct{ *Table[string] }

func number(s string) int {
	n, _ := strconv.Atoi(strings.Trim(s, "abt"))
	return n
}

func (s *script) run(words []string) (out []string) {
	var err error
	command, args := words[0], words[1:]
	switch command {
	case "new":
		s.Table = New[string](Config{Mode: modes[args[0]], MaxDepth: number(args[len(args)-1])})
	case "begin":
		for _, id := range args {
			err = s.Begin(id, Txn{Started: time.Duration(number(id))})
		}
	case "share", "lock", "put":
		var granted bool
		if granted, err = s.Acquire(args[0], args[1], command != "share"); err == nil && command == "put" {
			err = s.Write(args[0], args[1], []byte(args[2]))
		} else if err == nil && !granted {
			out = append(out, "waits")
		}
	case "read":
		var value []byte
		var ok bool
		if value, ok, err = s.Read(args[0], args[1]); ok {
			out = append(out, string(value))
		} else if err == nil {
			out = append(out, "the committed value")
		}
	case "scan":
		var next Stretch
		if err = s.BeginScan(args[0], Span{From: args[1], To: args[2]}, false, false); err == nil {
			next, err = s.NextStretch(args[0])
			err = errors.Join(err, s.EndScan(args[0], next.Quiet))
		}
		if next.More {
			out = append(out, next.Busy+" is busy")
		}
	case "recover":
		err = s.Recover(args[0], uint64(number(args[1])), mapped(args[2:], func(pair string) Write {
			key, value, _ := strings.Cut(pair, "=")
			return Write{key, []byte(value)}
		}))
	case "beware":
		s.ForbidBorrowing(args[0])
	case "cancel":
		s.Cancel(args[0])
	case "wound":
		s.Wound(args[0])
	case "early":
		if !s.Early(args[0]) {
			out = append(out, "declined")
		}
	case "prepare":
		err = s.Prepare(args[0])
	case "lend":
		s.Lend(args[0])
	case "commit":
		err = s.Commit(args[0])
	case "abort":
		err = s.Abort(args[0])
	case "show":
		out = strings.Split(s.String(), "\n")
		out = out[:len(out)-2]
	default:
		panic("unknown command " + command)
	}
	if err != nil {
		out = append(out, "error: "+err.Error())
	}
	for e, ok := s.Next(); ok; e, ok = s.Next() {
		line := fmt.Sprint(e.Owner, " ", e.Kind)
		if e.Kind == MayVote {
			line += fmt.Sprintf(" #%d after%v", e.Order, e.After)
		}
		for _, w := range e.Writes {
			line += fmt.Sprintf(" %s=%s", w.Key, w.Value)
		}
		if e.Kind != Released {
			out = append(out, line)
		}
	}
	return out
}
