package salvage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/core/txn"
)

var errUnlabelled = errors.New("it has no label, so no participant has used it: check the list")

// backend is a store whose application is stopped.
type backend interface {
	label(ctx context.Context) (string, error)
	// prepared fills in Subject, Lenders and Keys, and puts lenders first.
	prepared(ctx context.Context, participant string) ([]Branch, error)
	// marks lists branches that are known to have committed.
	marks(ctx context.Context) ([]Subject, error)
	// finish is durable once flush has returned.
	finish(ctx context.Context, participant string, s Subject, commit bool) error
	flush(ctx context.Context) error
	// move replaces the label durably, after deleting what would burden the new cluster.
	move(ctx context.Context, from, to txn.Label) error
	close() error
}

// Store is an open store.
type Store struct {
	txn.Label
	Place    string   // with no password
	Prepared []Branch // of the lost cluster, lenders first

	backend
	hinted bool
}

// Site is the stores of one list, and their journal.
type Site struct {
	Stores []*Store
	Lost   uint64 // the cluster that the list names, or else that of its first store

	named   bool // by the list
	journal *journal
	marks   map[Subject]Fact
	timeout time.Duration // for each step in a store
}

// Open reads the list of stores at path, and opens them all. The journal is beside the list.
func Open(ctx context.Context, path string, timeout time.Duration) (_ *Site, err error) {
	l, err := readList(path)
	if err != nil {
		return nil, err
	}
	site := &Site{Lost: l.lost, named: l.lost != 0, marks: map[Subject]Fact{}, timeout: timeout}
	if site.journal, err = readJournal(path + ".journal"); err != nil {
		return nil, err
	}
	for _, e := range l.Stores {
		if err := site.add(ctx, e); err != nil {
			return nil, errors.Join(err, site.Close())
		}
	}
	return site, nil
}

func (site *Site) add(ctx context.Context, e entry) (err error) {
	s := &Store{hinted: e.Hints == nil || *e.Hints}
	if s.backend, s.Place, err = e.open(ctx); err != nil {
		return err
	}
	site.Stores = append(site.Stores, s)
	return site.step(ctx, s, func(ctx context.Context) error {
		text, err := s.label(ctx)
		if err != nil {
			return err
		} else if text == "" {
			return errUnlabelled
		}
		if s.Label, err = txn.ParseLabel(text); err != nil {
			return err
		}
		if err := names.Check(s.Participant); err != nil {
			return fmt.Errorf("its label is damaged: %w", err)
		}
		for _, other := range site.Stores[:len(site.Stores)-1] {
			if other.Participant == s.Participant {
				return fmt.Errorf("%s is participant %s too: list only the store in use, and no copy", other.Place, s.Participant)
			}
		}
		if site.Lost == 0 {
			site.Lost = s.Cluster
		}
		return site.read(ctx, s)
	})
}

func (site *Site) step(ctx context.Context, s *Store, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, site.timeout)
	defer cancel()
	if err := do(ctx); err != nil {
		return fmt.Errorf("%s: %w", s.Place, err)
	}
	return nil
}

// read leaves out all that belongs to other clusters, which may be alive.
func (site *Site) read(ctx context.Context, s *Store) error {
	prepared, err := s.prepared(ctx, s.Participant)
	if err != nil {
		return err
	}
	for _, b := range prepared {
		if b.Txn.Cluster() == site.Lost {
			b.Participant, b.Hinted = s.Participant, s.hinted
			s.Prepared = append(s.Prepared, b)
		}
	}
	marks, err := s.marks(ctx)
	for _, m := range marks {
		if m.Txn.Cluster() == site.Lost {
			site.marks[m] = Fact{true, ByMark, s.Participant}
		}
	}
	return err
}

// Close closes the stores.
func (site *Site) Close() (err error) {
	for _, s := range site.Stores {
		err = errors.Join(err, s.close())
	}
	return err
}

// Judge changes nothing. rulings are the operator's, and true for a commit.
func (site *Site) Judge(rulings map[Subject]bool) (*Judgement, error) {
	var prepared []Branch
	for _, s := range site.Stores {
		prepared = append(prepared, s.Prepared...)
	}
	return judge(prepared, site.journal.facts, site.marks, rulings)
}

// Check refuses to go on unless the list names a lost cluster that is not the running
// one, and each store belongs to one of the two.
func (site *Site) Check(running uint64) error {
	switch {
	case site.Lost == running:
		return fmt.Errorf("cluster %016x answers, so it is not lost: give the new cluster's addresses, "+
			"or use \"commitsrv recover\" if any member's disk is left", running)
	case !site.named:
		return fmt.Errorf("the list does not name the lost cluster: if all of its disks are gone, "+
			"start the list with the line lost-cluster = \"%016x\"", site.Lost)
	}
	for _, s := range site.Stores {
		if s.Cluster != site.Lost && s.Cluster != running {
			return fmt.Errorf("%s belongs to cluster %016x, which is neither the lost one nor the new one", s.Place, s.Cluster)
		}
	}
	return nil
}

// record comes before any change to a store.
func (site *Site) record(j *Judgement) error {
	if len(j.Conflicts) > 0 {
		return errors.New("the evidence and the decisions contradict each other, so nothing was changed")
	}
	return site.journal.save(j.Facts)
}

// Settle finishes each prepared branch that j has a fact for.
func (site *Site) Settle(ctx context.Context, j *Judgement) error {
	if err := site.record(j); err != nil {
		return err
	}
	for _, s := range site.Stores {
		var order []Branch // aborts from the newest, and then commits from the oldest
		for _, b := range s.Prepared {
			if f, decided := j.Facts[b.Subject]; decided && f.Commit {
				order = append(order, b)
			} else if decided {
				order = slices.Insert(order, 0, b)
			}
		}
		for _, b := range order {
			commit := j.Facts[b.Subject].Commit
			finish := func(ctx context.Context) error { return s.finish(ctx, s.Participant, b.Subject, commit) }
			if err := site.step(ctx, s, finish); err != nil {
				return err
			}
		}
		if err := site.step(ctx, s, s.flush); err != nil {
			return err
		}
	}
	return nil
}

// Settled fails if a store has a prepared branch, which the new cluster would never finish.
func (site *Site) Settled() error {
	for _, s := range site.Stores {
		if len(s.Prepared) > 0 {
			return fmt.Errorf("%s has prepared branches (%d): run \"commitsrv store settle\" first", s.Place, len(s.Prepared))
		}
	}
	return nil
}

// Move gives the lost cluster's stores to another. Each keeps its name and its identity.
func (site *Site) Move(ctx context.Context, cluster uint64) error {
	if err := site.Settled(); err != nil {
		return err
	}
	// The marks are about to go, and a store that turns up later may need them.
	j, err := site.Judge(nil)
	if err == nil {
		err = site.record(j)
	}
	for _, s := range site.Stores {
		if to := s.Label; err == nil && s.Cluster == site.Lost {
			to.Cluster = cluster
			if err = site.step(ctx, s, func(ctx context.Context) error { return s.move(ctx, s.Label, to) }); err == nil {
				s.Label = to
			}
		}
	}
	return err
}
