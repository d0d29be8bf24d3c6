package txhttp

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/optcommit/optcommit/participantlib"
)

// Options adjust [Handler]. The zero value is safe: it refuses a call that has reached
// the wrong process. Set Self and Peers to pass such a call on instead.
type Options struct {
	// Self is the URL at which the service's other processes reach this one, without
	// a path: "https://10.0.0.5:8443". It must be among what their Peers return.
	Self string
	// Peers returns the Self of each process of the service. It is called only for a
	// request that has to be passed on. No request is sent anywhere else.
	Peers func(ctx context.Context) []string
	// Transport reaches the peers. The default connects directly, whatever HTTP_PROXY says.
	// It must not use a forward proxy, which would send the request to its Host instead of
	// the peer. Do not wrap it in this package's [NewTransport].
	Transport http.RoundTripper
	// Independent, if set, picks the requests that use other data than the rest of
	// their transaction does at this service. They run wherever they arrive.
	Independent func(r *http.Request) bool
}

// Handler joins the transaction of each request that carries a token, and puts it in
// the context that next gets. Other requests pass unchanged.
//
// A request sees what earlier ones of its transaction wrote, also behind a load
// balancer: if the transaction's branch is in another process of this service, the
// request is passed on to it. Where [Options] do not say how, the transaction aborts
// with [participantlib.ErrBranchElsewhere].
//
// The response is held back until next returns, so next may write and work in any
// order, and flushing does nothing. An error status replaces a response that was
// begun with a better one. Goroutines that work in the transaction must have ended
// when next returns.
//
// A status of 500 or above, a panic, or a body of more than 16 MiB aborts the
// transaction. So does a status below 400 if the request's context has ended when next
// returns. With any other status the work stays, and the initiator decides.
// Only after a 2xx does Handler act on the caller's hint (see [WithHint]), and then the
// transaction may commit before the response is sent.
// A bad token gets 400, a transaction that has already aborted 409, a request at the
// wrong process 500, and one that could not be passed on 502.
func Handler(client *participantlib.Client, next http.Handler, o Options) http.Handler {
	o.Self = peerName(o.Self)
	if o.Transport == nil {
		o.Transport = direct
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens := r.Header.Values(tokenHeader)
		if len(tokens) == 0 && r.Header.Get(leftOutHeader) != "" {
			refuse(w, errLeftOut)
			return
		} else if len(tokens) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		join := participantlib.JoinOptions{Self: o.Self, Independent: o.Independent != nil && o.Independent(r)}
		if !join.Independent && o.passOn(client, tokens[0], w, r) {
			return
		}
		if tx, err := client.JoinWith(r.Context(), tokens[0], join); err != nil {
			refuse(w, err)
		} else {
			serve(tx, tx.SuccessReceipt, next, w, r)
		}
	})
}

// Middleware is [Handler], but a request that reaches another process than the
// transaction's earlier ones opens a second branch there, and logs a warning. It
// ignores hints.
//
// Deprecated: The second branch does not see the writes of the first, so an update
// can be lost behind a load balancer. Use [Handler].
func Middleware(client *participantlib.Client, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens := r.Header.Values(tokenHeader)
		if len(tokens) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		if tx, err := client.Join(r.Context(), tokens[0]); err != nil {
			refuse(w, err)
		} else {
			serve(tx, tx.Receipt, next, w, r)
		}
	})
}

var errLeftOut = errors.New("the caller is in a transaction, and txhttp.Transport has left this call out of it: " +
	"use txhttp.NewTransport, or participantlib.NewContext(ctx, nil) for a call that is meant to stay outside")

func refuse(w http.ResponseWriter, err error) {
	if errors.Is(err, participantlib.ErrClosed) {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	} else {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

// serve runs next as a guest's work, and responds with a receipt: onSuccess's, if it succeeds.
func serve(tx *participantlib.Tx, onSuccess func() string, next http.Handler, w http.ResponseWriter, r *http.Request) {
	defer tx.Rollback() // unless the receipt has been made
	inner, done := within(tx, r)
	defer done()

	held := &heldResponse{w: w}
	if err := tx.Err(); err != nil {
		http.Error(held, err.Error(), http.StatusConflict)
	} else {
		next.ServeHTTP(held, inner)
	}
	if err := tx.Err(); errors.Is(err, participantlib.ErrBranchElsewhere) {
		held.fail(err) // whatever next made of it
	}
	held.WriteHeader(http.StatusOK) // unless next has
	if held.status >= http.StatusInternalServerError {
		tx.Rollback()
	}
	switch err := r.Context().Err(); {
	case err != nil && held.status < http.StatusBadRequest:
		// next may have stopped half way, and seen no need to set a status. Without a receipt
		// its work cannot commit. A rollback would also stop another try of the call.
		_ = tx.Receipt()
		held.fail(fmt.Errorf("the request ended before its handler returned: %w", err))
		held.send("")
	case held.status < http.StatusMultipleChoices && !held.hijacked:
		held.send(onSuccess())
	default:
		held.send(tx.Receipt())
	}
}

// within returns the request that the handler sees. The server and outer handlers know
// only r, so done does for the copy what they would have done, or seen, in r.
func within(tx *participantlib.Tx, r *http.Request) (inner *http.Request, done func()) {
	expectTrailers(r)
	inner = r.WithContext(NewContext(r.Context(), tx))
	// If a proxy or a second middleware saw the token, it would join too, and its
	// work would be missing from this receipt.
	inner.Header = r.Header.Clone()
	inner.Header.Del(tokenHeader)
	inner.Header.Del(passedOnHeader)
	return inner, func() {
		if form := inner.MultipartForm; form != nil && form != r.MultipartForm {
			_ = form.RemoveAll()
		}
		r.Pattern = inner.Pattern
	}
}

// expectTrailers makes the map in which the server will put undeclared trailers, so
// that a copy of r can share it.
func expectTrailers(r *http.Request) {
	if r.Trailer == nil && len(r.TransferEncoding) > 0 {
		r.Trailer = http.Header{}
	}
}
