// Planted shows that the tests can fail. It plants the bugs that are listed in
// scripts/planted-bugs.d, and requires the test that each names to catch it.
// docs/testing.md describes the lists. Run it as scripts/planted-bugs.
//
// All bugs go into one copy of the code, each behind a switch that an environment
// variable turns on. So each package is compiled once, and the checkout is never
// changed.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

var (
	check  = flag.Bool("check", false, "only check that every pattern still matches")
	survey = flag.String("survey", "", "look for a test that catches each bug in these `directories`, with commas between")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	only, err := regexp.Compile(strings.Join(flag.Args(), " "))
	if err != nil {
		return err
	}
	bugs, err := readBugs("scripts/planted-bugs.d")
	if err != nil {
		return err
	}
	r := &runner{ctx: ctx, built: map[string]bool{}}
	if r.work, err = os.MkdirTemp("", "planted-"); err != nil {
		return err
	}
	defer os.RemoveAll(r.work)
	if r.overlay, err = writeOverlay(r.work, bugs); err != nil {
		return err
	}
	bugs = slices.DeleteFunc(bugs, func(b *bug) bool { return !only.MatchString(b.dir + ": " + b.name) })
	switch {
	case len(bugs) == 0:
		return fmt.Errorf("no bug's package or name matches %q", only)
	case *check:
		fmt.Printf("all %d patterns match\n", len(bugs))
		return nil
	case *survey != "":
		return r.survey(bugs, strings.Split(*survey, ","))
	}
	return r.requireCaught(bugs)
}

func (r *runner) requireCaught(bugs []*bug) error {
	caught, harmless, failed := 0, 0, 0
	sound := map[test]bool{}
	for _, b := range bugs {
		if b.harmless != "" {
			harmless++
			fmt.Printf("harmless  %s\n          %s\n", b.name, b.harmless)
		} else if symptom, err := r.catch(b, sound); err == nil {
			caught++
			fmt.Printf("caught    %s\n          %v: %s\n", b.name, b.test, symptom)
		} else if r.ctx.Err() != nil {
			return context.Cause(r.ctx)
		} else {
			failed++
			fmt.Printf("FAILED    %s: %v\n", b.name, err)
		}
	}
	fmt.Printf("%d caught, %d harmless, %d failed\n", caught, harmless, failed)
	if failed > 0 {
		return errors.New("not every bug was caught")
	}
	return nil
}

// catch requires b's test to fail with b, and to pass without. sound holds the
// tests that have already passed.
func (r *runner) catch(b *bug, sound map[test]bool) (symptom string, err error) {
	if b.test.name == "" {
		return "", errors.New(`it needs "test" or "harmless"`)
	}
	if !sound[b.test] {
		if output, err := r.run(b.test); err != nil {
			return "", fmt.Errorf("with no bug: %w\n%.2000s", err, output)
		}
		sound[b.test] = true
	}
	symptom, output, err := r.try(b, b.test)
	if err == nil && symptom == "" {
		err = fmt.Errorf("%v did not fail with %#q:\n%.2000s", b.test, b.says, output)
	}
	return symptom, err
}
