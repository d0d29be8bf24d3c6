package txhttp_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

func hintedRequest(ctx context.Context, tx *participantlib.Tx, url string, h participantlib.Hint) *http.Request {
	return txhttp.WithHint(must(http.NewRequestWithContext(txhttp.NewContext(ctx, tx), http.MethodPost, url, nil)), h)
}

func send(base http.RoundTripper, req *http.Request) error {
	resp, err := (&http.Client{Transport: txhttp.NewTransport(base)}).Do(req)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

// startCurrent returns once a last call takes effect, which needs the cluster's switch
// to the newest version to have reached the service.
func startCurrent(t *testing.T, then http.HandlerFunc) (*testcluster.Cluster, *participantlib.Client, service) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	initiator, s := cluster.Connect(), newService(t, cluster, "s", then)
	for range 100 {
		tx := must(initiator.Begin(t.Context()))
		if err := send(nil, hintedRequest(t.Context(), tx, s.URL+"/first", participantlib.Last)); err != nil {
			t.Fatal(err)
		}
		if commitsAnyway(t, tx) {
			return cluster, initiator, s
		}
	}
	t.Fatal("the service never acts on a hint")
	return nil, nil, s
}

// commitsAnyway rolls back, after a pause in which a callee that has closed the list commits.
func commitsAnyway(t *testing.T, tx *participantlib.Tx) bool {
	time.Sleep(150 * time.Millisecond)
	tx.Rollback()
	err := tx.Commit(t.Context())
	if err != nil && !errors.Is(err, participantlib.ErrAborted) {
		t.Fatal(err)
	}
	return err == nil
}

func TestCalleeCommitsALastCallOnlyOnPlainSuccess(t *testing.T) {
	t.Parallel()
	var s service
	_, initiator, s := startCurrent(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/201":
			w.WriteHeader(http.StatusCreated)
		case "/304":
			w.WriteHeader(http.StatusNotModified)
		case "/404":
			w.WriteHeader(http.StatusNotFound)
		case "/500":
			w.WriteHeader(http.StatusInternalServerError)
		case "/200-then-409":
			w.WriteHeader(http.StatusOK)
			w.WriteHeader(http.StatusConflict)
		case "/200-then-panic":
			w.WriteHeader(http.StatusOK)
			panic(http.ErrAbortHandler)
		case "/200-then-work":
			w.WriteHeader(http.StatusOK)
			w.(http.Flusher).Flush()
			_ = s.put(r, "later")
		case "/hijacks":
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_ = conn.Close()
			}
		}
	})
	for _, path := range []string{"/201", "/200-then-work"} {
		tx := must(initiator.Begin(t.Context()))
		err := send(nil, hintedRequest(t.Context(), tx, s.URL+path, participantlib.Last))
		if err = errors.Join(err, initiator.WaitApplied(t.Context(), tx.ID())); err != nil || !s.has(t, path) {
			t.Errorf("%s did not commit by itself: %v", path, err)
		}
		tx.Rollback()
	}
	if !s.has(t, "later") {
		t.Error("the work after the status was left out")
	}
	for _, path := range []string{"/304", "/404", "/500", "/200-then-409", "/200-then-panic", "/hijacks"} {
		tx := must(initiator.Begin(t.Context()))
		_ = send(nil, hintedRequest(t.Context(), tx, s.URL+path, participantlib.Last))
		if commitsAnyway(t, tx) {
			t.Errorf("%s has committed", path)
		}
	}
	tx := must(initiator.Begin(t.Context()))
	err := send(nil, hintedRequest(t.Context(), tx, s.URL+"/404", participantlib.Last))
	if err = errors.Join(err, tx.Commit(t.Context())); err != nil {
		t.Errorf("the initiator cannot commit after a 404: %v", err)
	}
}

func TestHandlerThatStopsBecauseItsCallerHasGoneCommitsNothing(t *testing.T) {
	t.Parallel()
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	stopped := make(chan struct{})
	_, initiator, s := startCurrent(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/half" {
			hangUp()
			<-r.Context().Done()
			close(stopped)
		}
	})
	tx := must(initiator.Begin(t.Context()))
	_ = send(nil, hintedRequest(ctx, tx, s.URL+"/half", participantlib.Last))
	if <-stopped; commitsAnyway(t, tx) {
		t.Error("half of the work has committed")
	}
}

func TestHintStaysWithItsRequest(t *testing.T) {
	t.Parallel()
	_, initiator, s := startCurrent(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/moved" {
			http.Redirect(w, r, "/here", http.StatusTemporaryRedirect)
		}
	})
	tx := must(initiator.Begin(t.Context()))
	last := hintedRequest(t.Context(), tx, s.URL+"/last", participantlib.Last)
	_, err := call(last.Context(), s.URL+"/last")
	elsewhere := last.Clone(last.Context())
	elsewhere.URL.Path = "/before"
	if err = errors.Join(err, send(nil, elsewhere), send(nil, last.Clone(last.Context()))); err != nil {
		t.Errorf("requests that were made from a hinted one: %v", err)
	}
	if _, err := tx.Token(); !errors.Is(err, participantlib.ErrAfterHint) && !errors.Is(err, participantlib.ErrClosed) {
		t.Errorf("a clone has lost the hint: %v", err)
	}
	tx.Rollback()

	tx = must(initiator.Begin(t.Context()))
	if err := send(nil, hintedRequest(t.Context(), tx, s.URL+"/moved", participantlib.DoneHere)); err != nil {
		t.Fatal(err)
	}
	_, _ = call(txhttp.NewContext(t.Context(), tx), s.URL+"/more")
	if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAfterHint) {
		t.Errorf("work after a redirected DoneHere: %v", err)
	}

	tx = must(initiator.Begin(t.Context()))
	err = send(nil, hintedRequest(t.Context(), tx, s.URL+"/moved", participantlib.Last))
	if !errors.Is(err, participantlib.ErrAfterHint) || !strings.Contains(err.Error(), "redirected") {
		t.Errorf("a redirected last call: %v", err)
	}
	if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
		t.Errorf("its commit: %v", err)
	}
}

func TestLastCallWhoseReplyIsLostOrThatIsRepeatedCommitsOnce(t *testing.T) {
	t.Parallel()
	_, initiator, s := startCurrent(t, func(http.ResponseWriter, *http.Request) {})
	for repeats, want := range map[bool]error{false: nil, true: participantlib.ErrUnknown} { // its reply is void
		attempts := 0
		err := initiator.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
			attempts++
			return send(roundTripper(func(r *http.Request) (*http.Response, error) {
				_ = must(http.DefaultTransport.RoundTrip(r)).Body.Close()
				if err := initiator.WaitApplied(ctx, tx.ID()); err != nil || !repeats {
					return nil, errors.Join(err, errors.New("the connection broke"))
				}
				r = r.Clone(ctx)
				r.URL.Path = "/second-try"
				return http.DefaultTransport.RoundTrip(r)
			}), hintedRequest(ctx, tx, s.URL+"/first-try", participantlib.Last))
		})
		if !errors.Is(err, want) || attempts != 1 || !s.has(t, "/first-try") || s.has(t, "/second-try") {
			t.Errorf("repeats is %v: got %v after %d attempts", repeats, err, attempts)
		}
	}
}

func TestMiddlewareIgnoresHints(t *testing.T) {
	t.Parallel()
	_, initiator, s := startCurrent(t, func(http.ResponseWriter, *http.Request) {})
	put := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _ = s.put(r, "old") })
	old := httptest.NewServer(txhttp.Middleware(s.client, put))
	defer old.Close()
	for _, commits := range []bool{false, true} {
		tx := must(initiator.Begin(t.Context()))
		if err := send(nil, hintedRequest(t.Context(), tx, old.URL, participantlib.Last)); err != nil {
			t.Fatal(err)
		}
		if commits && tx.Commit(t.Context()) != nil || !commits && commitsAnyway(t, tx) {
			t.Errorf("the initiator's choice, commit=%v, was not followed", commits)
		}
	}
}

func TestHintIsPassedOnToThePeerThatHasTheBranch(t *testing.T) {
	t.Parallel()
	cluster, initiator, _ := startCurrent(t, func(http.ResponseWriter, *http.Request) {})
	replicas := startReplicas(t, cluster, func(self string, all []string) txhttp.Options {
		return txhttp.Options{Self: self, Peers: listing(all...)}
	})
	tx := must(initiator.Begin(t.Context()))
	defer tx.Rollback()
	balanced(t, tx, replicas[0])
	err := send(nil, hintedRequest(t.Context(), tx, replicas[1].URL+"/api/last", participantlib.Last))
	if err = errors.Join(err, initiator.Outcome(t.Context(), tx.ID())); err != nil {
		t.Errorf("it did not commit by itself: %v", err)
	}
}
