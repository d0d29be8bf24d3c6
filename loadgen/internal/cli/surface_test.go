package cli

import (
	"encoding"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/tunable"
	"github.com/optcommit/optcommit/loadgen/internal/replica/classsite"
	"github.com/optcommit/optcommit/loadgen/internal/replica/pulsesite"
	"github.com/optcommit/optcommit/loadgen/internal/replica/selfsite"
	"github.com/optcommit/optcommit/loadgen/internal/report"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

var update = flag.Bool("update", false, "add what is new to testdata/surface.txt")

// surface has a line for each name on which a user's script can rely.
type surface []string

func (s *surface) add(words ...string) { *s = append(*s, strings.Join(words, " ")) }

func addValues[S ~string](s *surface, of string, values ...S) {
	for _, v := range values {
		s.add("value", of, string(v))
	}
}

// addJSON adds the leaves of a type, each with its JSON type.
func (s *surface) addJSON(path string, t reflect.Type, optional string) {
	switch kind := t.Kind(); {
	case t.Implements(reflect.TypeFor[encoding.TextMarshaler]()), kind == reflect.String:
		s.add("json", path, "string"+optional)
	case kind == reflect.Bool:
		s.add("json", path, "boolean"+optional)
	case kind == reflect.Slice:
		s.addJSON(path+"[]", t.Elem(), optional)
	case kind == reflect.Map:
		s.addJSON(path+".*", t.Elem(), optional)
	case kind == reflect.Struct:
		for field := range t.Fields() {
			switch name, options, _ := strings.Cut(field.Tag.Get("json"), ","); {
			case name == "-":
			case name == "" && field.Anonymous:
				s.addJSON(path, field.Type, optional)
			case options != "":
				s.addJSON(path+"."+name, field.Type, " optional")
			default:
				s.addJSON(path+"."+name, field.Type, optional)
			}
		}
	default:
		s.add("json", path, "number"+optional)
	}
}

func presentSurface(t *testing.T) (s surface) {
	for _, cmd := range rootCommand().Commands() {
		if !cmd.Hidden {
			s.add("command", cmd.Name())
			cmd.Flags().VisitAll(func(f *pflag.Flag) { s.add("flag", cmd.Name(), "--"+f.Name, f.Value.Type()) })
		}
	}
	addValues(&s, "--mode", settings.AllModes...)
	addValues(&s, "--store", settings.Stores...)
	addValues(&s, "--workload", workload.Names...)
	addValues(&s, "--faults", faults.Kinds...)
	addValues(&s, "--vary", sweep.Skew, sweep.Clients, sweep.Delay, sweep.ReplicaDelay)
	addValues(&s, "--topology", pulse.Topologies...)
	addValues(&s, "--log-level", tunable.NoLog, tunable.Optimistic, tunable.Full)
	addValues(&s, "counts", pulsesite.Pulses, pulsesite.Messages, classsite.WrongOrders, classsite.Reordered,
		classsite.Undone, selfsite.PathFast, selfsite.PathQueued, selfsite.PathOrdered)
	addValues(&s, "violation",
		checker.TwoOutcomes, checker.LostCommit, checker.AbortedRead, checker.AbortedStored, checker.NotAtomic,
		checker.NotSerializable, checker.InDoubt, checker.MembersDiffer, checker.Unbalanced, checker.BadHistory,
		checker.FalseAnswer, checker.Phantom)
	s.addJSON("result", reflect.TypeFor[experiment.Result](), "")

	var table strings.Builder
	if err := report.CSV(&table, []*sweep.Study{{Points: []sweep.Point{{Result: new(experiment.Result)}}}}); err != nil {
		t.Fatal(err)
	}
	header, _, _ := strings.Cut(table.String(), "\n")
	for i, column := range strings.Split(header, ",") { // cut and awk go by position
		s.add("csv", fmt.Sprintf("%02d", i+1), column)
	}
	return s
}

func TestNoCommandFlagFieldOrColumnDisappears(t *testing.T) {
	const path = "testdata/surface.txt"
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	present := presentSurface(t)
	for _, line := range recorded {
		if !slices.Contains(present, line) {
			t.Errorf("%q is gone or has changed, which breaks the scripts of users: put it back", line)
		}
	}
	for _, line := range present {
		if slices.Contains(recorded, line) {
			continue
		}
		if recorded = append(recorded, line); !*update {
			t.Errorf("%q is new. To keep it for good: go test ./loadgen/internal/cli -update", line)
		}
	}
	if *update {
		slices.Sort(recorded)
		if err := os.WriteFile(path, []byte(strings.Join(recorded, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
