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
