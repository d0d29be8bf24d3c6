package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// trace is a test's run with every bug off.
type trace struct {
	test    test
	took    time.Duration
	reached []string // the numbers of the bugs whose switches were read
}

// survey looks in the packages at dirs for a test that catches each bug. It tries
// only the tests that reach the bug, the quickest first.
func (r *runner) survey(bugs []*bug, dirs []string) error {
	traces, err := r.traceAll(dirs)
	if err != nil {
		return err
	}
	slices.SortFunc(traces, func(a, b trace) int { return cmp.Compare(a.took, b.took) })
	for _, b := range bugs {
		verdict, tried := "", 0
		for _, t := range traces {
			if verdict != "" || !slices.Contains(t.reached, strconv.Itoa(b.number)) {
				continue
			}
			tried++
			if symptom, output, err := r.try(b, t.test); err != nil {
				return err
			} else if symptom != "" || !strings.HasSuffix(output, "PASS\n") {
				verdict = fmt.Sprintf("caught    %s\n          %v: %.110s", b.name, t.test, cmp.Or(symptom, output))
			}
		}
		fmt.Println(cmp.Or(verdict, fmt.Sprintf("survived  %s (%d tests reach it)", b.name, tried)))
	}
	return nil
}

func (r *runner) traceAll(dirs []string) (traces []trace, err error) {
	for _, dir := range dirs {
		list, err := r.execute(dir, nil, "-test.list=^Test")
		if err != nil {
			return nil, err
		}
		for name := range strings.FieldsSeq(list) {
			t, began := test{dir, name}, time.Now()
			path := filepath.Join(r.work, flatten(dir)+"."+name)
			if _, err := r.run(t, "PLANTED_TRACE="+path); errors.Is(err, errFailed) {
				fmt.Printf("left out  %v, which fails with no bug\n", t)
				continue
			} else if err != nil {
				return nil, err
			}
			reached, _ := os.ReadFile(path) // there is none if no bug was reached
			traces = append(traces, trace{t, time.Since(began), strings.Fields(string(reached))})
		}
	}
	return traces, nil
}
