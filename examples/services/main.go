// Services books a flight and a hotel, at two HTTP services, in one transaction.
// Each service has its own client and store, as it would in its own process.
//
// With "commitsrv dev" running in the same directory:
//
//	go run ./examples/services -certs optcommit-dev/certs/participant/dev
//
// The bookings are kept, so a second run finds the places taken.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

var errTaken = errors.New("taken")

// reserve is a service's handler: it takes the place that the path names.
func reserve(store *kv.Store) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		tx, ok := txhttp.FromContext(r.Context())
		if !ok {
			http.Error(w, "this call must be part of a transaction", http.StatusBadRequest)
			return
		}
		switch err := take(r.Context(), store, tx, r.URL.Path); {
		case errors.Is(err, errTaken):
			w.WriteHeader(http.StatusConflict)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}

func take(ctx context.Context, store *kv.Store, tx *participantlib.Tx, place string) error {
	places, err := store.Join(ctx, tx)
	if err != nil {
		return err
	}
	if _, err := places.GetForUpdate(ctx, place); !errors.Is(err, kv.ErrNotFound) {
		return cmp.Or(err, errTaken)
	}
	return places.Put(ctx, place, nil)
}

// book is the initiator: it reserves all the places, or none.
func book(ctx context.Context, client *participantlib.Client, urls ...string) error {
	caller := &http.Client{Transport: txhttp.NewTransport(nil)}
	return client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		for i, url := range urls {
			req, err := http.NewRequestWithContext(ctx, http.MethodPut, url, nil)
			if err != nil {
				return err
			}
			// Each service is called once, so it can prepare as soon as its work is done.
			hint := participantlib.DoneHere
			if i == len(urls)-1 {
				hint = participantlib.Last // if this call succeeds, the trip is booked
			}
			resp, err := caller.Do(txhttp.WithHint(req, hint))
			if err != nil {
				return err
			}
			resp.Body.Close()
			if resp.StatusCode == http.StatusConflict {
				return fmt.Errorf("%s is %w", req.URL.Path, errTaken)
			} else if resp.StatusCode != http.StatusOK {
				return errors.New(resp.Status)
			}
		}
		return nil
	})
}

func run(ctx context.Context, out io.Writer, config participantlib.Config, dataDir string) error {
	urls := map[string]string{}
	for _, name := range []string{"flights", "hotels"} {
		client, err := participantlib.Connect(ctx, config)
		if err != nil {
			return err
		}
		defer client.Close()
		store, err := kv.Open(ctx, client, name, filepath.Join(dataDir, name+".db"), kv.Options{})
		if err != nil {
			return err
		}
		defer store.Close()
		server := httptest.NewServer(txhttp.Handler(client, reserve(store), txhttp.Options{}))
		defer server.Close()
		urls[name] = server.URL
	}

	client, err := participantlib.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer client.Close()
	// The second trip fails at the hotel, so its seat is still free for the third.
	for _, trip := range [][2]string{{"/seat-1", "/room-1"}, {"/seat-2", "/room-1"}, {"/seat-2", "/room-2"}} {
		switch err := book(ctx, client, urls["flights"]+trip[0], urls["hotels"]+trip[1]); {
		case err == nil:
			fmt.Fprintln(out, "booked", trip[0], "and", trip[1])
		case errors.Is(err, errTaken):
			fmt.Fprintln(out, "booked nothing:", err)
		default:
			return err
		}
	}
	return nil
}

func main() {
	members := flag.String("members", "127.0.0.1:7400", "members' addresses, with commas between")
	certDir := flag.String("certs", "", "directory of a participant's certificate")
	dataDir := flag.String("data", "optcommit-dev/services", "directory for the two stores")
	flag.Parse()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	err := run(ctx, os.Stdout, participantlib.Config{Members: strings.Split(*members, ","), CertDir: *certDir}, *dataDir)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
}
