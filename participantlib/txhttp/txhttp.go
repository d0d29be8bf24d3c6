// Package txhttp carries a transaction across net/http calls. [Transport] sends
// the token of the transaction in a request's context, and [Middleware] joins it
// and returns the receipt. A handler that calls further services with its
// request's context takes them into the transaction too.
//
// Only the service that began the transaction commits it. If a call ends without
// a receipt, that commit aborts, whatever the caller made of the error.
//
// Whoever holds a token can join or abort the transaction. Use the transport only
// for your own services, and put the middleware behind their authentication.
package txhttp

import (
	"context"
	"fmt"
	"net/http"

	"github.com/optcommit/optcommit/participantlib"
)

const (
	tokenHeader   = "Optcommit-Token"
	receiptHeader = "Optcommit-Receipt"
)

type contextKey struct{}

// NewContext returns a context whose requests, through [Transport], are part of tx.
func NewContext(ctx context.Context, tx *participantlib.Tx) context.Context {
	return context.WithValue(ctx, contextKey{}, tx)
}

// FromContext returns the transaction that [Middleware] joined, if the request
// carried one.
func FromContext(ctx context.Context) (*participantlib.Tx, bool) {
	tx, ok := ctx.Value(contextKey{}).(*participantlib.Tx)
	return tx, ok
}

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

// Middleware joins the transaction of each request that carries a token, for next
// to find with [FromContext]. Other requests pass unchanged.
//
// The receipt is a header, so the handler must finish its work before it starts
// its response: later work is refused, and requests an abort. A status of 500 or
// above, or a panic before the response starts, aborts the transaction. With any
// other status the work stays, and the initiator decides. A bad token gets 400,
// and a transaction that has already aborted 409.
func Middleware(client *participantlib.Client, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens := r.Header.Values(tokenHeader)
		if len(tokens) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		tx, err := client.Join(r.Context(), tokens[0])
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		defer tx.Rollback() // unless the receipt has gone out
		out := &responder{ResponseWriter: w, tx: tx}
		if err := tx.Err(); err != nil {
			http.Error(out, err.Error(), http.StatusConflict)
			return
		}
		next.ServeHTTP(out, r.WithContext(NewContext(r.Context(), tx)))
		out.seal(http.StatusOK)
	})
}

// responder adds the receipt just before the header is sent.
type responder struct {
	http.ResponseWriter
	tx     *participantlib.Tx
	sealed bool
}

func (r *responder) seal(status int) {
	if r.sealed || status < http.StatusOK {
		return
	}
	r.sealed = true
	if status >= http.StatusInternalServerError {
		r.tx.Rollback()
	}
	r.Header().Set(receiptHeader, r.tx.Receipt())
	r.Header().Set("Cache-Control", "no-store") // the body may show writes that are taken back
}

func (r *responder) WriteHeader(status int) {
	r.seal(status)
	r.ResponseWriter.WriteHeader(status)
}

func (r *responder) Write(p []byte) (int, error) {
	r.seal(http.StatusOK)
	return r.ResponseWriter.Write(p)
}

func (r *responder) Flush() {
	r.seal(http.StatusOK)
	_ = http.NewResponseController(r.ResponseWriter).Flush()
}

// Unwrap is for http.ResponseController.
func (r *responder) Unwrap() http.ResponseWriter { return r.ResponseWriter }
