//go:build unix

package orms

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/participantlib"
)

var errChangedMind = errors.New("the application has changed its mind")

// Every transaction has a branch on PostgreSQL and one on MariaDB.
func TestLibrariesJoinUnchanged(t *testing.T) {
	for library := range libraries {
		t.Run(library, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, testcluster.Start(t, testcluster.Options{
				Members: 1, Configure: func(_ int, c *commitserver.Config) { c.VoteTimeout = time.Minute },
			}), library)
			r.step("KilledInMidCommit", killInMidCommit)
			a := r.open()
			r.step("Commit", func(r rig) { commit(r, a) })
			r.step("Abort", func(r rig) { abort(r, a) })
			r.step("Retry", func(r rig) { retry(r, a) })
			r.step("Nested", func(r rig) { nested(r, a) })
			r.step("UniqueViolation", func(r rig) { uniqueViolation(r, a) })
			r.step("ForgottenContext", func(r rig) { forgottenContext(r, a) })
		})
	}
}

func (r rig) run(a *app, work func(context.Context, repository) error) error {
	return r.client.Run(r.Context(), func(ctx context.Context, _ *participantlib.Tx) error { return a.onEach(ctx, work) })
}

// deposit leaves two accounts, with 5 in all.
func deposit(ctx context.Context, repo repository) error {
	if err := errors.Join(repo.create(ctx, 2), repo.add(ctx, 2, 2), repo.add(ctx, 1, 3)); err != nil {
		return err
	}
	return wantBalance(ctx, repo, 3)
}

func wantBalance(ctx context.Context, repo repository, want int) error {
	got, err := repo.balance(ctx, 1)
	if err == nil && got != want {
		err = fmt.Errorf("the balance is %d, want %d", got, want)
	}
	return err
}

func commit(r rig, a *app) {
	must(r, r.run(a, func(ctx context.Context, repo repository) error {
		return errors.Join(deposit(ctx, repo), wantBalance(r.Context(), repo, 0)) // Others do not see it yet.
	}))
	r.expect(2, 5)
}

// abort has another store vote no.
func abort(r rig, a *app) {
	err := r.client.Run(r.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
		gate, err := testgate.Join(ctx, r.client, tx)
		if err != nil {
			return err
		}
		gate.Vote(errChangedMind)
		return a.onEach(ctx, deposit)
	})
	if !errors.Is(err, participantlib.ErrAborted) || !errors.Is(err, errChangedMind) {
		r.Fatalf("got %v", err)
	}
	r.eventually("the rows are free", r.unlocked)
	r.expect(1, 0)
}

// retry holds a lock in each database until an attempt has run into it.
func retry(r rig, a *app) {
	unlock := map[repository]func() error{}
	for i, admin := range r.admins {
		holder, err := admin.SQL.BeginTx(r.Context(), nil)
		must(r, err)
		_, err = holder.ExecContext(r.Context(), "UPDATE accounts SET balance = 100 WHERE id = 1")
		must(r, err)
		unlock[a.repositories[i]] = holder.Rollback
	}
	must(r, r.run(a, func(ctx context.Context, repo repository) error {
		err := deposit(ctx, repo)
		if free := unlock[repo]; free != nil && err != nil {
			must(r, free())
			delete(unlock, repo)
		}
		return err
	}))
	if len(unlock) > 0 {
		r.Fatal("a database had no conflict")
	}
	r.expect(2, 5)
}

func nested(r rig, a *app) {
	must(r, r.run(a, func(ctx context.Context, repo repository) error {
		undone := func(repo repository) error {
			err := repo.atomically(ctx, func(repo repository) error {
				return errors.Join(repo.create(ctx, 3), repo.add(ctx, 1, 100), errChangedMind)
			})
			if err == nil || err.Error() != errChangedMind.Error() {
				return errors.Join(errors.New("the nested transaction did not just roll back"), err)
			}
			return nil
		}
		return errors.Join(undone(repo), repo.atomically(ctx, func(repo repository) error {
			return errors.Join(repo.add(ctx, 1, 1), undone(repo), repo.atomically(ctx, func(repo repository) error {
				return repo.add(ctx, 1, 10)
			}))
		}))
	}))
	r.expect(1, 11)

	err := r.run(a, func(ctx context.Context, repo repository) error {
		must(r, repo.atomically(ctx, func(repo repository) error { return repo.create(ctx, 2) }))
		if repo == a.repositories[0] {
			return nil
		}
		return errChangedMind
	})
	if !errors.Is(err, errChangedMind) {
		r.Fatalf("got %v", err)
	}
	r.eventually("the rows are free", r.unlocked)
	r.expect(1, 11)
}

func uniqueViolation(r rig, a *app) {
	must(r, r.run(a, func(ctx context.Context, repo repository) error {
		if err := repo.atomically(ctx, func(repo repository) error { return repo.create(ctx, 1) }); !repo.isDuplicate(err) {
			return errors.Join(errors.New("no duplicate was reported"), err)
		}
		return deposit(ctx, repo)
	}))
	r.expect(2, 5)

	// Outside a nested transaction, the error is the same.
	for _, repo := range a.repositories {
		var inside error
		err := r.client.Run(r.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
			inside = repo.create(ctx, 1)
			return inside
		})
		if !repo.isDuplicate(inside) || !errors.Is(err, inside) {
			r.Fatalf("the statement gave %v, and Run %v", inside, err)
		}
	}
}

func forgottenContext(r rig, a *app) {
	for _, repo := range a.repositories {
		for _, err := range []error{repo.create(r.Context(), 2), repo.add(r.Context(), 1, 1)} {
			if err == nil || !strings.Contains(err.Error(), "context has no transaction") {
				r.Fatalf("got %v", err)
			}
		}
	}
	r.expect(1, 0)
}
