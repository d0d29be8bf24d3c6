package txhttp_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

// A caller that sees a call fail may make it again. The first one's work must not commit too.
func TestCallThatFailsOnTheWayBackAborts(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	s := newService(t, cluster, "s", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "done") })
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := httptest.NewRecorder()
		s.Config.Handler.ServeHTTP(answer, r)
		maps.Copy(w.Header(), answer.Header())
		switch r.URL.Path {
		case "/502":
			w.WriteHeader(http.StatusBadGateway)
		case "/cut":
			w.Header().Set("Content-Length", "100")
		case "/cut-404":
			w.Header().Set("Content-Length", "100")
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = answer.Body.WriteTo(w)
	}))
	defer proxy.Close()
	initiator := cluster.Connect()
	for _, c := range []struct {
		path   string
		status int
		err    error
		reason participantlib.Reason
	}{
		{"/502", http.StatusBadGateway, nil, participantlib.ReasonRequested},
		{"/cut", 0, io.ErrUnexpectedEOF, participantlib.ReasonReceiptMissing},
		{"/cut-404", http.StatusNotFound, io.ErrUnexpectedEOF, participantlib.ReasonReceiptMissing},
	} {
		tx := begin(t, initiator)
		resp, _, err := post(t, tx, proxy.URL+c.path) //nolint:bodyclose // post does.
		if resp.StatusCode != c.status || !errors.Is(err, c.err) {
			t.Errorf("%s: status %d, error %v", c.path, resp.StatusCode, err)
		}
		err = tx.Commit(t.Context())
		if abort, ok := errors.AsType[*participantlib.AbortError](err); !ok || abort.Reason != c.reason {
			t.Errorf("%s: the commit gave %v", c.path, err)
		}
	}
}

func TestLastCallThatAProxyFailsIsStillReportedAsCommitted(t *testing.T) {
	t.Parallel()
	_, initiator, s := startCurrent(t, func(http.ResponseWriter, *http.Request) {})
	err := initiator.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
		err := send(roundTripper(func(r *http.Request) (*http.Response, error) {
			resp := must(http.DefaultTransport.RoundTrip(r))
			resp.StatusCode = http.StatusBadGateway
			return resp, initiator.WaitApplied(ctx, tx.ID())
		}), hintedRequest(ctx, tx, s.URL+"/key", participantlib.Last))
		return errors.Join(err, errors.New("bad gateway"))
	})
	if err != nil || !s.has(t, "/key") {
		t.Errorf("got %v", err)
	}
}

// Both steps would carry one token, so the second would commit without the first one's work.
func TestRedirectThatTheBaseTransportFollowsAborts(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	s := newService(t, cluster, "s", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/order" {
			http.Redirect(w, r, "/thanks", http.StatusSeeOther)
		}
	})
	tx := begin(t, cluster.Connect())
	err := send(roundTripper(s.Client().Do), hintedRequest(t.Context(), tx, s.URL+"/order", participantlib.NoHint))
	if err == nil {
		t.Error("the call has succeeded")
	}
	if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
		t.Errorf("the commit gave %v", err)
	}
}

// A timeout middleware ends the context, and sets its status only once the handler has returned.
func TestHandlerThatAnOuterTimeoutStopsCommitsNothing(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	ctx, expire := context.WithCancel(t.Context())
	defer expire()
	s := newService(t, cluster, "s", func(http.ResponseWriter, *http.Request) { expire() })
	outer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Config.Handler.ServeHTTP(w, r.WithContext(ctx))
	}))
	defer outer.Close()
	tx := begin(t, cluster.Connect())
	status, err := call(participantlib.NewContext(t.Context(), tx), outer.URL+"/half")
	if status != http.StatusInternalServerError {
		t.Errorf("status %d, error %v", status, err)
	}
	if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrAborted) {
		t.Errorf("the commit gave %v", err)
	}
}
