package txhttp

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/optcommit/optcommit/participantlib"
)

// Transport wraps base, or http.DefaultTransport if that is nil. A request with no
// transaction in its context passes unchanged.
//
// A response with a status below 400 is returned only if the callee's work is now
// part of the transaction; otherwise there is an error. One with an error status
// is always returned, so that the caller can read why.
//
// A redirect to another host, port or scheme is an error: that server must not get
// the token, and without one it would work outside the transaction.
func Transport(base http.RoundTripper) http.RoundTripper {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{base}
}

type transport struct{ base http.RoundTripper }

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	tx, ok := FromContext(req.Context())
	if !ok {
		return t.base.RoundTrip(req)
	}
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
	req = req.WithContext(req.Context()) // a deep copy would miss trailers that are set while the body is read
	if req.Header = req.Header.Clone(); req.Header == nil {
		req.Header = http.Header{}
	}
	req.Header.Set(tokenHeader, token)
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if resp.Request == nil {
		resp.Request = req // for checkRedirect
	}
	if receipt := resp.Header.Get(receiptHeader); receipt != "" {
		err = tx.AddReceipt(receipt)
	} else {
		err = fmt.Errorf("the response has no %s header: is the service behind txhttp.Handler or txhttp.Middleware?",
			receiptHeader)
	}
	resp.Header.Del(receiptHeader) // a proxy must not pass it on as its own
	if err != nil && resp.StatusCode < http.StatusBadRequest {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// checkRedirect refuses a request that a redirect has sent to another server. Each
// step of a chain comes by here, so the last step is enough to look at.
func checkRedirect(req *http.Request) error {
	if req.Response == nil {
		return nil
	}
	if from := req.Response.Request; from == nil || !sameServer(from.URL, req.URL) {
		return fmt.Errorf("a call within a transaction was redirected to another server, %s://%s: call that one directly",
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
