package txhttp

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// direct is the default way to the peers. It has no Proxy: a request keeps the Host that
// its caller chose, and a forward proxy would take that for the target.
var direct = &http.Transport{
	DialContext:           (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
	ForceAttemptHTTP2:     true,
	IdleConnTimeout:       90 * time.Second,
	TLSHandshakeTimeout:   10 * time.Second,
	ExpectContinueTimeout: time.Second,
}

var errFormRead = errors.New("its form has already been read: parse forms only inside txhttp.Handler")

// peerName makes the usual spellings of one URL equal.
func peerName(text string) string {
	return strings.ToLower(strings.TrimRight(strings.TrimSpace(text), "/"))
}

// passOn lets the peer that holds the transaction's branch answer r, if there is one.
func (o Options) passOn(client *participantlib.Client, token string, w http.ResponseWriter, r *http.Request) bool {
	if o.Peers == nil || r.Header.Get(passedOnHeader) != "" {
		return false
	}
	peer, found := client.Holder(token, func() (names []string) {
		for _, text := range o.Peers(r.Context()) {
			names = append(names, peerName(text))
		}
		return names
	})
	if !found || peer == o.Self { // then this process has restarted, and joining says so
		return false
	}
	failed := func(w http.ResponseWriter, _ *http.Request, err error) {
		http.Error(w, "the transaction has a branch in another process, and the request could not be passed on: "+
			err.Error(), http.StatusBadGateway)
	}
	target, err := atPeer(peer, r)
	if len(r.PostForm) > 0 || r.MultipartForm != nil {
		err = errFormRead
	}
	if err != nil {
		failed(w, r, err)
		return true
	}
	expectTrailers(r)
	proxy := httputil.ReverseProxy{
		Transport: o.Transport, ErrorHandler: failed, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL, p.Out.Trailer = target, r.Trailer
			p.Out.Header.Set(passedOnHeader, "1")
			// The peer should see what the load balancer sent.
			for _, key := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values, ok := r.Header[key]; ok {
					p.Out.Header[key] = values
				}
			}
		},
	}
	proxy.ServeHTTP(w, r)
	return true
}

// atPeer returns r's URL at a peer. The path is the one that was sent, since the peer's
// outer handlers, such as http.StripPrefix, will change it again.
func atPeer(peer string, r *http.Request) (*url.URL, error) {
	base, err := url.Parse(peer)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || peer != base.Scheme+"://"+base.Host {
		return nil, fmt.Errorf("a peer's URL must have only a scheme, a host and a port, such as %q", "http://10.0.0.5:80")
	}
	sent, err := url.ParseRequestURI(r.RequestURI)
	if err != nil {
		sent = r.URL // no server made this request
	}
	base.Path, base.RawPath, base.RawQuery = sent.Path, sent.RawPath, sent.RawQuery
	return base, nil
}
