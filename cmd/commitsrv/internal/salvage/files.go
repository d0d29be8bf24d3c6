package salvage

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
)

// engine is what kv and SQLite files have in common. Each refuses a second process.
type engine interface {
	Label(ctx context.Context, proposed string) (string, error)
	Relabel(ctx context.Context, label string) error
	Resolve(id string, commit bool) error
	Flush(ctx context.Context) error
	Close() error
}

func openFile(ctx context.Context, path string) (backend, error) {
	if info, err := os.Stat(path); err != nil {
		return nil, err
	} else if info.Size() == 0 || !info.Mode().IsRegular() { // an engine would make a store of it
		return nil, fmt.Errorf("%s is not a kv or SQLite file", path)
	}
	if sqlitestore.IsFile(path) {
		if used, err := sqlitestore.IsStore(path); err != nil || !used {
			return nil, fmt.Errorf("%s: %w", path, cmp.Or(err, errUnlabelled))
		}
		s, err := sqlitestore.Open(ctx, path, sqlitestore.Options{})
		return sqliteFile{file{s}, s}, err
	}
	s, err := kvstore.Open(ctx, path, kvstore.Options{})
	return kvFile{file{s}, s}, err
}

type file struct{ engine engine }

func (f file) label(ctx context.Context) (string, error) { return f.engine.Label(ctx, "") }
func (f file) flush(ctx context.Context) error           { return f.engine.Flush(ctx) }
func (f file) close() error                              { return f.engine.Close() }

func (f file) finish(_ context.Context, _ string, s Subject, commit bool) error {
	return f.engine.Resolve(s.Txn.String()+"."+strconv.FormatUint(s.Nonce, 16), commit)
}

func (f file) move(ctx context.Context, _, to txn.Label) error {
	return f.engine.Relabel(ctx, to.String())
}

func parseName(name string) (Subject, error) {
	id, nonce, _ := strings.Cut(name, ".")
	return ParseSubject(id + ":" + nonce)
}

type kvFile struct {
	file
	store *kvstore.Store
}

// prepared takes a branch for a borrower of the last one before it that wrote one of its
// keys. Had that one ended first, the file would no longer have its record.
func (f kvFile) prepared(context.Context, string) ([]Branch, error) {
	records, err := f.store.Records()
	if err != nil {
		return nil, err
	}
	branches, writer := make([]Branch, len(records)), map[string]Subject{}
	for i, r := range records {
		b := &branches[i]
		if b.Subject, err = parseName(r.ID); err != nil {
			return nil, err
		}
		b.Keys = r.Keys
		for _, key := range r.Keys {
			if lender, lent := writer[key]; lent && !slices.Contains(b.Lenders, lender) {
				b.Lenders = append(b.Lenders, lender)
			}
			writer[key] = b.Subject
		}
	}
	return branches, nil
}

func (f kvFile) marks(context.Context) ([]Subject, error) {
	names, err := f.store.LastCommits()
	marks := make([]Subject, len(names))
	for i := 0; err == nil && i < len(names); i++ {
		marks[i], err = parseName(names[i])
	}
	return marks, err
}

// Scan calls f with each committed key and value of a kv store, by rising key.
func (site *Site) Scan(ctx context.Context, participant string, f func(key string, value []byte) error) error {
	for _, s := range site.Stores {
		if kv, ok := s.backend.(kvFile); ok && s.Participant == participant {
			return kv.store.Scan(ctx, f)
		}
	}
	return fmt.Errorf("no kv store in the list is participant %.40q; read SQL stores with their own tools", participant)
}

type sqliteFile struct {
	file
	store *sqlitestore.Store
}

// prepared takes each branch for a borrower of the one before it: the file has one lock.
func (f sqliteFile) prepared(context.Context, string) ([]Branch, error) {
	var branches []Branch
	for i, name := range f.store.Recovered() {
		s, err := parseName(name)
		if err != nil {
			return nil, err
		}
		if branches = append(branches, Branch{Subject: s}); i > 0 {
			branches[i].Lenders = []Subject{branches[i-1].Subject}
		}
	}
	return branches, nil
}

func (sqliteFile) marks(context.Context) ([]Subject, error) { return nil, nil }
