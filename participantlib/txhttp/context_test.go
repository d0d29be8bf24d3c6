package txhttp_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

func TestWhichContextTakesACallIntoTheTransaction(t *testing.T) {
	t.Parallel()
	client := testcluster.Start(t, testcluster.Options{Members: 1}).Connect()
	const joined, outside, refused = http.StatusCreated, http.StatusNoContent, http.StatusBadRequest
	report := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, ok := participantlib.FromContext(r.Context()); ok || r.Header.Get("Optcommit-Token") != "" {
			w.WriteHeader(joined)
		} else {
			w.WriteHeader(outside)
		}
	})
	handler, middleware := txhttp.Handler(client, report, txhttp.Options{}), txhttp.Middleware(client, report)
	current, released := txhttp.NewTransport(nil), txhttp.Transport(nil)
	ofRun := func(ctx context.Context, _ *participantlib.Tx) context.Context { return ctx }
	takenOut := func(ctx context.Context, tx *participantlib.Tx) context.Context {
		return participantlib.NewContext(txhttp.NewContext(ctx, tx), nil)
	}
	for name, c := range map[string]struct {
		transport http.RoundTripper
		context   func(context.Context, *participantlib.Tx) context.Context
		service   http.Handler
		want      int
	}{
		"Run's":                         {current, ofRun, handler, joined},
		"taken out":                     {current, takenOut, handler, outside},
		"released, given":               {released, participantlib.NewContext, handler, joined},
		"released, taken out":           {released, takenOut, handler, outside},
		"released, to a plain service":  {released, ofRun, report, outside},
		"released, to a released one":   {released, ofRun, middleware, outside},
		"released, to a service of now": {released, ofRun, handler, refused},
	} {
		server := httptest.NewServer(c.service)
		err := client.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
			resp, err := c.transport.RoundTrip(must(http.NewRequestWithContext(c.context(ctx, tx), "PUT", server.URL, nil)))
			if err != nil {
				return err
			} else if resp.StatusCode != c.want {
				t.Errorf("%s: status %d, want %d", name, resp.StatusCode, c.want)
			}
			return resp.Body.Close()
		})
		if server.Close(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}
