package txhttp

import (
	"errors"
	"net/http"

	"github.com/optcommit/optcommit/participantlib"
)

// Middleware joins the transaction of each request that carries a token, for next
// to find with [FromContext]. Other requests pass unchanged.
//
// The response is held back until next returns, so next may write and work in any
// order, and flushing does nothing. An error status replaces a response that was
// begun with a better one. Goroutines that work in the transaction must have ended
// when next returns.
//
// A status of 500 or above, a panic, or a body of more than 16 MiB aborts the
// transaction. With any other status the work stays, and the initiator decides.
// A bad token gets 400, and a transaction that has already aborted 409.
func Middleware(client *participantlib.Client, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tokens := r.Header.Values(tokenHeader)
		if len(tokens) == 0 {
			next.ServeHTTP(w, r)
			return
		}
		tx, err := client.Join(r.Context(), tokens[0])
		if errors.Is(err, participantlib.ErrClosed) {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		defer tx.Rollback() // unless the receipt has been made

		// If a proxy or a second middleware saw the token, it would join too, and
		// its work would be missing from this receipt.
		r = r.Clone(NewContext(r.Context(), tx))
		r.Header.Del(tokenHeader)

		held := &heldResponse{w: w}
		if err := tx.Err(); err != nil {
			http.Error(held, err.Error(), http.StatusConflict)
		} else {
			next.ServeHTTP(held, r)
		}
		held.WriteHeader(http.StatusOK) // unless the handler has
		if held.status >= http.StatusInternalServerError {
			tx.Rollback()
		}
		held.send(tx.Receipt())
	})
}
