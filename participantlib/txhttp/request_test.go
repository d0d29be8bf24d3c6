package txhttp_test

import (
	"bytes"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

func TestRedirectTakesTheTokenToNoOtherServer(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	var strangers atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strangers.Add(1) }))
	defer other.Close()
	s := newService(t, cluster, "s", func(w http.ResponseWriter, r *http.Request) {
		next := map[string]string{"/near": "/end", "/away": other.URL, "/near-then-away": "/away"}[r.URL.Path]
		if next != "" {
			http.Redirect(w, r, next, http.StatusTemporaryRedirect)
		}
	})
	initiator := cluster.Connect()
	for path, followed := range map[string]bool{"/near": true, "/away": false, "/near-then-away": false} {
		tx := begin(t, initiator)
		status, err := call(txhttp.NewContext(t.Context(), tx), s.URL+path)
		if followed && status != http.StatusOK || !followed && (err == nil || !strings.Contains(err.Error(), "redirected")) {
			t.Errorf("%s: status %d, %v", path, status, err)
		}
		tx.Rollback()
	}
	if n := strangers.Load(); n != 0 {
		t.Errorf("the other server got %d requests", n)
	}
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestWhichRedirectsCountAsTheSameServer(t *testing.T) {
	client := testcluster.Start(t, testcluster.Options{Members: 1}).Connect()
	for _, c := range []struct {
		from, to string
		same     bool
	}{
		{"http://shop.test/a", "http://SHOP.test:80/b", true},
		{"http://shop.test/a", "https://shop.test/b", true},
		{"https://shop.test/a", "http://shop.test/b", false},
		{"https://shop.test/a", "http://shop.test:443/b", false},
		{"http://shop.test/a", "http://shop.test:81/b", false},
		{"http://shop.test/a", "http://sub.shop.test/b", false},
	} {
		requests := 0
		mock := roundTripper(func(r *http.Request) (*http.Response, error) { // opens no connection
			w := httptest.NewRecorder()
			txhttp.Handler(client, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if requests++; requests == 1 {
					http.Redirect(w, r, c.to, http.StatusFound)
				}
			}), txhttp.Options{}).ServeHTTP(w, r)
			return w.Result(), nil
		})
		tx := begin(t, client)
		req := must(http.NewRequestWithContext(txhttp.NewContext(t.Context(), tx), http.MethodGet, c.from, nil))
		resp, err := (&http.Client{Transport: txhttp.NewTransport(mock)}).Do(req)
		if err == nil {
			resp.Body.Close()
		}
		if (err == nil) != c.same || (requests == 2) != c.same {
			t.Errorf("%s to %s: %d requests, %v", c.from, c.to, requests, err)
		}
		tx.Rollback()
	}
}

func TestUploadLeavesNoTemporaryFile(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	dir := t.TempDir()
	s := newService(t, cluster, "s", func(_ http.ResponseWriter, r *http.Request) {
		err := r.ParseMultipartForm(1)
		if files, _ := os.ReadDir(dir); err != nil || len(files) != 1 {
			t.Errorf("the upload is in %d files: %v", len(files), err)
		}
		if r.URL.Path == "/panics" {
			panic(http.ErrAbortHandler)
		}
	})
	initiator := cluster.Connect()
	t.Setenv("TMPDIR", dir)
	for _, path := range []string{"/works", "/panics"} {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		must(must(form.CreateFormFile("file", "name")).Write(make([]byte, 1000)))
		_ = form.Close()
		tx := begin(t, initiator)
		req := httptest.NewRequest(http.MethodPost, path, &body)
		req.Header.Set("Content-Type", form.FormDataContentType())
		req.Header.Set("Optcommit-Token", must(tx.Token()))
		func() {
			defer func() { _ = recover() }()
			s.Config.Handler.ServeHTTP(httptest.NewRecorder(), req)
		}()
		if files, _ := os.ReadDir(dir); len(files) != 0 {
			t.Fatalf("%s left %v", path, files)
		}
		tx.Rollback()
	}
}

// lateTrailer sets a trailer only when the body is read, after the header has gone.
type lateTrailer struct {
	io.Reader
	trailer http.Header
}

func (l lateTrailer) Read(p []byte) (int, error) {
	l.trailer.Set("Checksum", "42")
	return l.Reader.Read(p)
}

func TestHandlerSeesRequestTrailers(t *testing.T) {
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	s := newService(t, cluster, "s", func(w http.ResponseWriter, r *http.Request) {
		must(io.Copy(io.Discard, r.Body))
		w.Header().Set("Seen", r.Trailer.Get("Checksum"))
	})
	initiator := cluster.Connect()
	for name, trailer := range map[string]http.Header{"declared": {"Checksum": nil}, "undeclared": {}} {
		tx := begin(t, initiator)
		body := lateTrailer{strings.NewReader("body"), trailer}
		req := must(http.NewRequestWithContext(txhttp.NewContext(t.Context(), tx), http.MethodPost, s.URL+"/"+name, body))
		req.Trailer, req.TransferEncoding = trailer, []string{"chunked"}
		resp, err := (&http.Client{Transport: txhttp.NewTransport(nil)}).Do(req)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if seen := resp.Header.Get("Seen"); seen != "42" {
			t.Errorf("%s: the handler saw %q", name, seen)
		}
		tx.Rollback()
	}
}
