//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

// serve is one call from tx to the application, without a transport.
func (a *app) serve(ctx context.Context, tx *participantlib.Tx, handle func(guest *participantlib.Tx)) error {
	token, err := tx.Token()
	if err != nil {
		return err
	}
	guest, err := a.JoinWith(ctx, token, participantlib.JoinOptions{})
	if err != nil {
		return err
	}
	handle(guest)
	return tx.AddReceipt(guest.Receipt())
}

// listen serves the application over HTTP. A request's body is statements, one in a line.
func (a *app) listen() (call func(ctx context.Context, tx *participantlib.Tx, statements ...string) error) {
	server := httptest.NewServer(txhttp.Handler(a.Client, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tx, _ := txhttp.FromContext(r.Context())
		body, err := io.ReadAll(r.Body)
		if err == nil {
			err = a.run(r.Context(), tx, strings.Split(string(body), "\n")...)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}), txhttp.Options{}))
	a.r.Cleanup(server.Close)
	client := &http.Client{Transport: txhttp.NewTransport(nil)}
	return func(ctx context.Context, tx *participantlib.Tx, statements ...string) error {
		body := strings.NewReader(strings.Join(statements, "\n"))
		request, err := http.NewRequestWithContext(txhttp.NewContext(ctx, tx), http.MethodPost, server.URL, body)
		if err != nil {
			return err
		}
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return errors.New(response.Status)
		}
		return nil
	}
}

func TestCallsOfOneTransactionSeeEachOthersWrites(t *testing.T) {
	onBoth(t, func(r *rig) {
		r.exec("CREATE TABLE cards (account INT, FOREIGN KEY (account) REFERENCES accounts (id))")
		// One connection is enough for any number of calls.
		call, caller := r.connect().open(participant, 1, sqlurl.Options{}).listen(), r.connect()
		commit := func(work func(tx *participantlib.Tx), total int) {
			r.Helper()
			tx, err := caller.Begin(r.ctx)
			must(r, err)
			work(tx)
			must(r, tx.Commit(r.ctx))
			must(r, caller.WaitApplied(r.ctx, tx.ID()))
			r.expectTotal(total)
		}
		inTurn := func(statements ...string) func(*participantlib.Tx) {
			return func(tx *participantlib.Tx) {
				for _, statement := range statements {
					must(r, call(r.ctx, tx, statement))
				}
			}
		}
		commit(inTurn("INSERT INTO accounts VALUES (5, 0)", "UPDATE accounts SET balance = 10 WHERE id = 5"), 10)
		commit(inTurn("INSERT INTO accounts VALUES (6, 10)", "INSERT INTO cards VALUES (6)"), 20)
		commit(inTurn(payOne, payOne), 22)
		commit(func(tx *participantlib.Tx) {
			var calls sync.WaitGroup
			for range 8 {
				calls.Go(func() { // A savepoint would undo another call's work if the two overlapped.
					if err := call(r.ctx, tx, "SAVEPOINT s", payOne, "ROLLBACK TO s", payOne); err != nil {
						r.Error(err)
					}
				})
			}
			calls.Wait()
		}, 30)

		for _, failing := range [][]string{{payOne, "nonsense"}, {"SAVEPOINT s", payOne, "nonsense"}} {
			tx, err := caller.Begin(r.ctx)
			must(r, err)
			must(r, call(r.ctx, tx, payOne))
			if call(r.ctx, tx, failing...) == nil {
				r.Error("the call succeeded")
			}
			_ = call(r.ctx, tx, "ROLLBACK TO s")
			wantAbort(r, tx.Commit(r.ctx), "commit after a failed call")
			eventually(r, "the rows are free", r.unlocked)
			r.expectTotal(30)
		}
	})
}

func TestRunReturnsTheErrorThatTheApplicationMadeOfTheServers(t *testing.T) {
	onBoth(t, func(r *rig) {
		a, errOwn := r.start(), errors.New("duplicate or busy")
		r.lock()
		for _, failing := range []string{
			"INSERT INTO accounts VALUES (2, 0)", "SELECT id FROM accounts WHERE id = 1 FOR UPDATE NOWAIT",
		} {
			for _, before := range []string{"SELECT 1", "SAVEPOINT s"} {
				err := a.Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
					err := a.run(ctx, tx, before, failing)
					if slices.Contains([]string{"23505", "1062", "55P03", "1205"}, code(err)) {
						return errOwn
					}
					return err
				})
				if !errors.Is(err, errOwn) {
					r.Errorf("%s; %s: got %v", before, failing, err)
				}
			}
		}
	})
}

func TestConflictUnderAServicesSavepointIsRetried(t *testing.T) {
	onBoth(t, func(r *rig) {
		call, unlock, attempts := r.start().listen(), r.lock(), 0
		must(r, r.connect().Run(r.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			if attempts++; attempts == 2 {
				unlock()
			}
			return call(ctx, tx, "SAVEPOINT s", payOne)
		}))
		eventually(r, "the rows are free", r.unlocked)
		r.expectTotal(1)
	})
}
