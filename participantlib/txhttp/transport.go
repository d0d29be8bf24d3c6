package txhttp

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/internal/private"
)

// NewTransport wraps base, or http.DefaultTransport if that is nil. A request with no
// transaction in its context passes unchanged. Any other carries a token, so use another
// transport for servers that are not your own.
//
// A response with a status below 400 is returned only if the callee's work is now
// part of the transaction; otherwise there is an error. One with an error status
// is always returned, so that the caller can read why. A status of 500 or above aborts
// the transaction. So does a body that is cut short, which is why it is read in advance.
//
// A redirect to another host, port or scheme is an error: that server must not get
// the token, and without one it would work outside the transaction. base must not follow
// redirects by itself.
func NewTransport(base http.RoundTripper) http.RoundTripper { return newTransport(base, false) }

// Transport is [NewTransport], but overlooks the transaction that [participantlib.Client.Run]
// puts in a context. It sends only one from [NewContext] or from a middleware. A request
// that it leaves out of Run's transaction is marked, and [Handler] refuses it.
//
// Deprecated: A call with Run's context is not part of the transaction. Use [NewTransport].
func Transport(base http.RoundTripper) http.RoundTripper { return newTransport(base, true) }

type transport struct {
	base      http.RoundTripper
	onlyGiven bool
}

func newTransport(base http.RoundTripper, onlyGiven bool) transport {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{base, onlyGiven}
}

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	tx, within := FromContext(req.Context())
	if t.onlyGiven {
		tx, _ = req.Context().Value(private.GivenKey{}).(*participantlib.Tx)
	}
	switch {
	case tx != nil:
		return t.call(tx, req)
	case within:
		return t.base.RoundTrip(withHeader(req, leftOutHeader, "1"))
	}
	return t.base.RoundTrip(req)
}

// withHeader returns a shallow copy: a deep one would miss trailers that are set while
// the body is read.
func withHeader(req *http.Request, key, value string) *http.Request {
	req = req.WithContext(req.Context())
	if req.Header = req.Header.Clone(); req.Header == nil {
		req.Header = http.Header{}
	}
	req.Header.Set(key, value)
	return req
}

// errFollowed refuses a receipt that covers only the last step. All steps had one token, so the
// others count as tries whose work is rolled back.
var errFollowed = errors.New("the transport under txhttp's has followed a redirect by itself: " +
	"give txhttp.NewTransport one that does not")

// call sends req with a token, and adds the receipt.
func (t transport) call(tx *participantlib.Tx, req *http.Request) (*http.Response, error) {
	var token string
	err := checkRedirect(req)
	if err == nil {
		token, err = tx.TokenWith(hintOf(req))
	}
	if req.Response != nil && errors.Is(err, participantlib.ErrAfterHint) {
		err = fmt.Errorf("the last call was redirected: make it to the final URL: %w", err)
	}
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, err
	}
	req = withHeader(req, tokenHeader, token)
	req.Header.Del(hintHeader)
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if resp.Request == nil {
		resp.Request = req // for checkRedirect
	}
	if step := resp.Request.Response; step != nil && step != req.Response {
		err = errFollowed
	} else {
		err = addReceipt(tx, resp)
	}
	resp.Header.Del(receiptHeader) // a proxy must not pass it on as its own
	if err != nil && resp.StatusCode < http.StatusBadRequest {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// addReceipt keeps the callee's work only if the caller will see the call's answer. A caller
// that sees a failure may call again, and the work would then commit twice.
func addReceipt(tx *participantlib.Tx, resp *http.Response) error {
	receipt := resp.Header.Get(receiptHeader)
	if receipt == "" {
		return fmt.Errorf("the response has no %s header: is the service behind txhttp.Handler or txhttp.Middleware?",
			receiptHeader)
	}
	if resp.StatusCode < http.StatusInternalServerError {
		if err := readAhead(resp); err != nil {
			return fmt.Errorf("read the response: %w", err)
		}
		return tx.AddReceipt(receipt)
	}
	err := tx.AddReceipt(receipt)
	if err == nil { // the handler did not fail, but a proxy or an outer handler did
		tx.Rollback()
	}
	return err
}

// readAhead reads as much as a handler can send, and leaves the whole body for the caller.
func readAhead(resp *http.Response) error {
	if resp.Body == nil { // http.Client allows that of a RoundTripper
		return nil
	}
	read, err := io.ReadAll(io.LimitReader(resp.Body, maxBody+1))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(read), resp.Body), resp.Body}
	return err
}

// checkRedirect refuses a request that a redirect has sent to another server. Each
// step of a chain comes by here, so the last step is enough to look at.
func checkRedirect(req *http.Request) error {
	if req.Response == nil {
		return nil
	}
	if from := req.Response.Request; from == nil || !sameServer(from.URL, req.URL) {
		return fmt.Errorf(
			"a call within a transaction was redirected to another server, %s://%s: call that one directly",
			req.URL.Scheme, req.URL.Host)
	}
	return nil
}

// sameServer also allows the usual step from http to https, on the default ports.
func sameServer(from, to *url.URL) bool {
	origin := func(u *url.URL) string {
		return u.Scheme + ":" + cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	return strings.EqualFold(from.Hostname(), to.Hostname()) &&
		(origin(from) == origin(to) || origin(from) == "http:80" && origin(to) == "https:443")
}

// CloseIdleConnections lets http.Client's method of that name reach base.
func (t transport) CloseIdleConnections() {
	if base, ok := t.base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}
