package txhttp_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

// service writes the request's path as a key, and then does as told.
type service struct {
	*httptest.Server
	client *participantlib.Client
	store  *kv.Store
}

func newService(t *testing.T, cluster *testcluster.Cluster, name string, then http.HandlerFunc) service {
	client := cluster.Connect(name)
	store, err := kv.Open(t.Context(), client, name, filepath.Join(t.TempDir(), name), kv.Options{})
	if err != nil {
		t.Fatal(err)
	}
	s := service{client: client, store: store}
	server := httptest.NewServer(txhttp.Handler(client, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, ok := txhttp.FromContext(r.Context()); !ok {
			w.WriteHeader(http.StatusNoContent)
			return
		}
		if err := s.put(r, r.URL.Path); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		then(w, r)
	}), txhttp.Options{}))
	t.Cleanup(func() {
		server.Close()
		_ = store.Close()
	})
	return service{server, client, store}
}

func (s service) put(r *http.Request, key string) error {
	tx, _ := txhttp.FromContext(r.Context())
	b, err := s.store.Join(r.Context(), tx)
	if err != nil {
		return err
	}
	return b.Put(r.Context(), key, nil)
}

func (s service) has(t *testing.T, key string) (found bool) {
	if err := s.store.Scan(t.Context(), func(k string, _ []byte) error {
		found = found || k == key
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return found
}

func call(ctx context.Context, url string) (status int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
	if err != nil {
		return 0, err
	}
	resp, err := (&http.Client{Transport: txhttp.NewTransport(nil)}).Do(req)
	if err != nil {
		return 0, err
	}
	return resp.StatusCode, resp.Body.Close()
}

func TestNestedCallsCommitOrAbortTogether(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	inner := newService(t, cluster, "inner", func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/fails":
			http.Error(w, "broken", http.StatusInternalServerError)
		case "/hangs-up":
			panic(http.ErrAbortHandler)
		case "/flushes":
			w.(http.Flusher).Flush()
		}
	})
	outer := newService(t, cluster, "outer", func(_ http.ResponseWriter, r *http.Request) {
		_, _ = call(r.Context(), inner.URL+r.URL.Path) // ignoring a failure must not hide it
	})
	initiator := cluster.Connect()
	for path, commits := range map[string]bool{"/works": true, "/flushes": true, "/fails": false, "/hangs-up": false} {
		tx, err := initiator.Begin(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		_, _ = call(txhttp.NewContext(t.Context(), tx), outer.URL+path)
		if err = tx.Commit(t.Context()); commits && err == nil {
			err = initiator.WaitApplied(t.Context(), tx.ID())
		}
		if commits && err != nil || !commits && !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("%s: %v", path, err)
		}
		if outer.has(t, path) != commits || inner.has(t, path) != commits {
			t.Errorf("%s: outer has it %v, inner %v", path, outer.has(t, path), inner.has(t, path))
		}
	}
}

func TestCallsWithoutAReceiptOrAToken(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	var tokens atomic.Int32
	plain := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		tokens.Add(int32(len(r.Header.Values("Optcommit-Token"))))
	}))
	defer plain.Close()
	err := cluster.Connect().Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
		if _, err := call(txhttp.NewContext(ctx, tx), plain.URL); err == nil || !strings.Contains(err.Error(), "Middleware") {
			t.Errorf("a service without the middleware gave %v", err)
		}
		return nil
	})
	if abort, ok := errors.AsType[*participantlib.AbortError](
		err,
	); !ok ||
		abort.Reason != participantlib.ReasonReceiptMissing {
		t.Errorf("got %v", err)
	}
	if status, err := call(t.Context(), plain.URL); err != nil || status != http.StatusOK || tokens.Load() != 1 {
		t.Errorf("outside a transaction: status %d, %v, %d tokens in all", status, err, tokens.Load())
	}

	s := newService(t, cluster, "s", nil)
	if status, err := call(t.Context(), s.URL); err != nil || status != http.StatusNoContent {
		t.Errorf("with no token: status %d, %v", status, err)
	}
	req, out := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
	req.Header.Set("Optcommit-Token", "oc1.!!")
	if s.Config.Handler.ServeHTTP(
		out,
		req,
	); out.Code != http.StatusBadRequest ||
		!strings.Contains(out.Body.String(), "malformed") {
		t.Errorf("with a bad token: status %d, %s", out.Code, out.Body)
	}
}
