package txhttp

import (
	"context"
	"crypto/rand"
	"net/http"

	"github.com/optcommit/optcommit/participantlib"
)

type hintKey struct{}

// hinted names its request. A context can be used again, and a header can come from
// outside, so the hint holds only for a request that has both this and its mark.
type hinted struct {
	hint        participantlib.Hint
	mark        string // the request's hintHeader
	method, url string
}

// WithHint returns a shallow copy of req that [NewTransport] sends with a hint. The callee
// acts on it only if it answers with a 2xx status. Read [participantlib.Last] before
// you use that hint.
//
// The hint belongs to the result and its clones. A new request with its context has none,
// and it is lost if the method, the URL or the whole Header is replaced. DoneHere follows
// a redirect. After Last, a redirect is a further call, and is refused.
func WithHint(req *http.Request, h participantlib.Hint) *http.Request {
	value := hinted{h, rand.Text(), req.Method, req.URL.String()}
	return withHeader(req, hintHeader, value.mark).WithContext(context.WithValue(req.Context(), hintKey{}, value))
}

// hintOf returns the hint for req, or for the request that was redirected to it.
// http.Client copies the mark to a redirect.
func hintOf(req *http.Request) participantlib.Hint {
	h, ok := req.Context().Value(hintKey{}).(hinted)
	if !ok || req.Header.Get(hintHeader) != h.mark {
		return participantlib.NoHint
	}
	for req.Response != nil && req.Response.Request != nil {
		req = req.Response.Request
	}
	if req.Method != h.method || req.URL.String() != h.url {
		return participantlib.NoHint
	}
	return h.hint
}
