package txhttp

import (
	"context"
	"net/http"

	"github.com/optcommit/optcommit/participantlib"
)

type hintKey struct{}

// hinted names its request, so that one for another method or URL has no hint.
type hinted struct {
	hint        participantlib.Hint
	method, url string
}

// WithHint returns a shallow copy of req that [Transport] sends with a hint. The callee
// acts on it only if it answers with a 2xx status. Read [participantlib.Last] before
// you use that hint.
//
// The hint holds for this method and URL only, so give it when they are final. DoneHere
// follows a redirect. After Last, a redirect is a further call, and is refused.
//
// Make no other request from the result or from its context: one with the same method
// and URL would have the hint too.
func WithHint(req *http.Request, h participantlib.Hint) *http.Request {
	return req.WithContext(context.WithValue(req.Context(), hintKey{}, hinted{h, req.Method, req.URL.String()}))
}

// hintOf returns the hint for req, or for the request that was redirected to it.
func hintOf(req *http.Request) participantlib.Hint {
	h, ok := req.Context().Value(hintKey{}).(hinted)
	for req.Response != nil && req.Response.Request != nil {
		req = req.Response.Request
	}
	if !ok || req.Method != h.method || req.URL.String() != h.url {
		return participantlib.NoHint
	}
	return h.hint
}

// succeeded reports whether a handler that has returned did all that it was asked. One
// whose caller has gone may have stopped half way, and seen no need to set a status.
func succeeded(r *http.Request, held *heldResponse) bool {
	return held.status < http.StatusMultipleChoices && !held.hijacked && r.Context().Err() == nil
}
