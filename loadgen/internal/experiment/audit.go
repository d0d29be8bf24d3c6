package experiment

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/faults"
)

// HistoryFile is the name of the history among the saved files.
const HistoryFile = "history.jsonl"

// askSample is about how many reported commits each round of questions confirms.
const askSample = 100

// ask puts the new part of the history to the cluster again: every transaction
// that was not reported committed, and a sample of those that were.
func (r *run) ask(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, r.Patience())
	defer cancel()
	var group errgroup.Group
	group.SetLimit(256)
	txns := r.recorder.Since(r.asked)
	for i, t := range txns {
		if n := r.asked + i; t.Outcome != checker.Committed || i%(len(txns)/askSample+1) == 0 {
			group.Go(func() error {
				r.recorder.Answer(n, r.system.Ask(ctx, t.ID))
				return nil
			})
		}
	}
	_ = group.Wait() // no question fails: its answer is Unknown
	r.asked += len(txns)
}

// collect waits for the system to fall quiet, and takes its final state.
func (r *run) collect(ctx context.Context) error {
	r.ask(ctx)
	ctx, cancel := context.WithTimeoutCause(ctx, 4*r.Patience(), errors.New("the audit got no answer"))
	defer cancel()
	h := &r.history
	err := r.awaitQuiet(ctx)
	if err != nil {
		return err
	}
	// Only the indexes are waited for: different states at one index never heal.
	err = r.await(ctx, func() (level bool, err error) {
		h.Members, err = r.system.Members(ctx)
		lags := func(m checker.Member) bool { return m.Applied != h.FirstOf(m.Group).Applied }
		return !slices.ContainsFunc(h.Members, lags), err
	})
	if err != nil {
		return err
	}
	stores, err := r.system.Rows(ctx)
	for name, rows := range stores {
		for _, row := range rows {
			key := checker.Key{Store: name, Name: strconv.Itoa(row.Key)}
			h.Final = append(h.Final, checker.Version{Key: key, Writer: row.Writer, Amount: row.Amount})
		}
	}
	return err
}

// awaitQuiet waits until no branch is prepared, and notes those that still are.
func (r *run) awaitQuiet(ctx context.Context) error {
	return r.await(ctx, func() (quiet bool, err error) {
		r.history.InDoubt, err = r.system.InDoubt(ctx)
		return r.inDoubt() == nil, err
	})
}

func (r *run) inDoubt() []checker.Violation {
	return checker.Check(&checker.History{InDoubt: r.history.InDoubt})
}

// await samples until done or out of patience. The last sample is then judged.
func (r *run) await(ctx context.Context, sample func() (done bool, err error)) error {
	for deadline := time.Now().Add(r.Patience()); ; {
		if done, err := sample(); done && err == nil || time.Now().After(deadline) {
			return err
		}
		if err := faults.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

func (r *run) judge() error {
	r.found = checker.Check(&r.history)
	r.Audited, r.AnswersAudited, r.MembersCompared = len(r.history.Txns), len(r.history.Answers), len(r.history.Members)
	r.Violations, r.FirstViolations = len(r.found), r.found[:min(len(r.found), 10)]
	for _, n := range r.history.InDoubt {
		r.InDoubt += n
	}
	switch {
	case r.Violations > 0:
		return fmt.Errorf("the audit found %d violations, first %v", r.Violations, r.found[0])
	case r.Committed < faults.LeastCommits:
		return fmt.Errorf("only %d transactions committed, and a run that means anything needs %d: "+
			"raise --duration, or give --min-commits", r.Committed, faults.LeastCommits)
	}
	return nil
}

// save keeps the history, and the logs in dir.
func (r *run) save(dir string) (err error) {
	to := r.Save
	if to == "" {
		if to, err = os.MkdirTemp("", "loadgen-failure-"); err != nil {
			return err
		}
	}
	r.Saved = to
	errs := []error{r.history.Save(filepath.Join(to, HistoryFile), r.found)}
	files, err := os.ReadDir(dir)
	for _, f := range files {
		if filepath.Ext(f.Name()) == ".log" {
			text, err := os.ReadFile(filepath.Join(dir, f.Name()))
			errs = append(errs, err, os.WriteFile(filepath.Join(to, f.Name()), text, 0o600))
		}
	}
	return errors.Join(append(errs, err)...)
}
