package txhttp_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

// post calls url within tx, and reads the whole response.
func post(t *testing.T, tx *participantlib.Tx, url string) (*http.Response, string, error) {
	req, err := http.NewRequestWithContext(txhttp.NewContext(t.Context(), tx), http.MethodPost, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := (&http.Client{Transport: txhttp.NewTransport(nil)}).Do(req)
	if err != nil {
		return &http.Response{}, "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return resp, string(body), err
}

func begin(t *testing.T, client *participantlib.Client) *participantlib.Tx {
	tx, err := client.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return tx
}

func TestWhatAHandlerDoesAfterItHasBegunToRespondCounts(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	var s service
	s = newService(t, cluster, "s", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Checksum")
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, "begun")
		if err := http.NewResponseController(w).Flush(); err != nil {
			t.Error(err)
		}
		if err := s.put(r, r.URL.Path+"/late"); err != nil {
			t.Error(err)
		}
		switch r.URL.Path {
		case "/works":
			w.Header().Set("Checksum", "42")
			w.Header().Set("Late", "ignored")
		case "/declines":
			http.Error(w, "no funds", http.StatusPaymentRequired)
		case "/fails":
			http.Error(w, "broken", http.StatusBadGateway)
		case "/panics":
			panic(http.ErrAbortHandler)
		case "/overflows":
			if _, err := w.Write(make([]byte, 16<<20)); err == nil {
				t.Error("a body past the limit was taken")
			}
		}
	})
	initiator := cluster.Connect()
	for _, c := range []struct {
		path    string
		status  int
		body    string
		commits bool
	}{
		{"/works", http.StatusCreated, "begun", true},
		{"/declines", http.StatusPaymentRequired, "no funds\n", true}, // The initiator decides.
		{"/fails", http.StatusBadGateway, "broken\n", false},
		{"/panics", 0, "", false},
		{"/overflows", http.StatusInternalServerError, "a response within a transaction is limited to 16 MiB\n", false},
	} {
		tx := begin(t, initiator)
		resp, body, err := post(t, tx, s.URL+c.path) //nolint:bodyclose // post does.
		if resp.StatusCode != c.status || body != c.body {
			t.Errorf("%s: status %d, body %q, error %v", c.path, resp.StatusCode, body, err)
		}
		if c.path == "/works" &&
			(resp.Trailer.Get("Checksum") != "42" || resp.Header.Get("Checksum")+resp.Header.Get("Late") != "") {
			t.Errorf("header %v, trailer %v", resp.Header, resp.Trailer)
		}
		if err = tx.Commit(t.Context()); err == nil {
			err = initiator.WaitApplied(t.Context(), tx.ID())
		}
		if c.commits && err != nil || !c.commits && !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("%s: %v", c.path, err)
		}
		if early, late := s.has(t, c.path), s.has(t, c.path+"/late"); early != c.commits || late != c.commits {
			t.Errorf("%s: the early write is stored: %v, the late one: %v", c.path, early, late)
		}
	}
}

func TestMiddlewareAppliedTwiceLosesNoWork(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	s := newService(t, cluster, "s", func(http.ResponseWriter, *http.Request) {})
	twice := httptest.NewServer(txhttp.Middleware(s.client, s.Config.Handler))
	defer twice.Close()
	initiator := cluster.Connect()
	tx := begin(t, initiator)
	_, err := call(txhttp.NewContext(t.Context(), tx), twice.URL+"/key")
	if err := errors.Join(err, tx.Commit(t.Context()), initiator.WaitApplied(t.Context(), tx.ID())); err != nil {
		t.Fatal(err)
	}
	if !s.has(t, "/key") {
		t.Error("the transaction committed without the service's write")
	}
}

func TestServiceThatIsShuttingDownIsUnavailable(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	s := newService(t, cluster, "s", nil)
	_ = s.client.Close()
	tx := begin(t, cluster.Connect())
	defer tx.Rollback()
	resp, body, err := post(t, tx, s.URL) //nolint:bodyclose // post does.
	if resp.StatusCode != http.StatusServiceUnavailable || !strings.Contains(body, "closed") {
		t.Errorf("status %d, body %q, error %v", resp.StatusCode, body, err)
	}
}
