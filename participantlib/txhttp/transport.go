package txhttp

import (
	"fmt"
	"net/http"
)

// Transport wraps base, or http.DefaultTransport if that is nil. A request with no
// transaction in its context passes unchanged.
//
// A response with a status below 400 is returned only if the callee's work is now
// part of the transaction; otherwise there is an error. One with an error status
// is always returned, so that the caller can read why.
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
	token, err := tx.Token()
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, err
	}
	req = req.Clone(req.Context())
	req.Header.Set(tokenHeader, token)
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if receipt := resp.Header.Get(receiptHeader); receipt != "" {
		err = tx.AddReceipt(receipt)
	} else {
		err = fmt.Errorf("the response has no %s header: is the service behind txhttp.Middleware?", receiptHeader)
	}
	resp.Header.Del(receiptHeader) // a proxy must not pass it on as its own
	if err != nil && resp.StatusCode < http.StatusBadRequest {
		_ = resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// CloseIdleConnections lets http.Client's method of that name reach base.
func (t transport) CloseIdleConnections() {
	if base, ok := t.base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}
