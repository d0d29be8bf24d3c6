package txhttp

import (
	"bufio"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strings"
)

// maxBody bounds the memory that one response takes while it is held back.
const maxBody = 16 << 20

var errTooLarge = fmt.Errorf("a response within a transaction is limited to %d MiB", maxBody>>20)

// heldResponse keeps a response until its receipt can be made.
type heldResponse struct {
	w      http.ResponseWriter
	status int         // 0 until it is set
	header http.Header // as it was when the status was set
	body   []byte
	err    error // if set, body is its text, and takes no more

	hijacked bool // the handler has taken the connection, so status is not what the caller sees
}

func (h *heldResponse) Header() http.Header { return h.w.Header() }

func (h *heldResponse) WriteHeader(status int) {
	switch {
	case status < http.StatusOK:
		h.w.WriteHeader(status) // informational
	case h.status == 0, status >= http.StatusBadRequest && status/100 > h.status/100:
		h.status, h.header, h.body = status, h.Header().Clone(), nil
	}
}

func (h *heldResponse) Write(p []byte) (int, error) {
	h.WriteHeader(http.StatusOK)
	if h.err == nil && len(h.body)+len(p) > maxBody {
		h.fail(errTooLarge)
	}
	if h.err != nil {
		return 0, h.err
	}
	h.body = append(h.body, p...)
	return len(p), nil
}

// fail replaces the response with a 500, permanently.
func (h *heldResponse) fail(err error) {
	h.err, h.status, h.body = err, http.StatusInternalServerError, []byte(err.Error()+"\n")
	h.header = http.Header{"Content-Type": {"text/plain; charset=utf-8"}, "X-Content-Type-Options": {"nosniff"}}
}

// Flush keeps http.ResponseController from flushing the writer underneath.
func (h *heldResponse) Flush() {}

// Hijack hands the connection over. The caller then gets no receipt.
func (h *heldResponse) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(h.w).Hijack()
	h.hijacked = h.hijacked || err == nil
	return conn, buffered, err
}

// Unwrap lets http.ResponseController set deadlines.
func (h *heldResponse) Unwrap() http.ResponseWriter { return h.w }

func (h *heldResponse) send(receipt string) {
	header := h.Header()
	last := header.Clone()
	clear(header)
	maps.Copy(header, h.header)
	if receipt != "" {
		header.Set(receiptHeader, receipt)
	}
	header.Set("Cache-Control", "no-store") // the body may show writes that are taken back
	h.w.WriteHeader(h.status)
	_, _ = h.w.Write(h.body) // A caller that has gone has no receipt, and aborts.

	// Of what the handler set after its status, only trailers count.
	for key, values := range last {
		if strings.HasPrefix(key, http.TrailerPrefix) || declaresTrailer(h.header, key) {
			header[key] = values
		}
	}
}

func declaresTrailer(header http.Header, key string) bool {
	for name := range strings.SplitSeq(strings.Join(header["Trailer"], ","), ",") {
		if strings.EqualFold(strings.TrimSpace(name), key) {
			return true
		}
	}
	return false
}
