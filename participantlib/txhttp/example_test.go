package txhttp_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
	"github.com/optcommit/optcommit/participantlib/txhttp"
)

// A caller has a service write two keys, in one transaction. The first time it
// changes its mind, and neither is stored.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "txhttp-example"))
	defer os.RemoveAll(dir)
	config, stop := startCluster(ctx, dir)
	defer stop()

	// The service.
	serviceClient := must(participantlib.Connect(ctx, config))
	defer serviceClient.Close()
	seats := must(kv.Open(ctx, serviceClient, "seats", filepath.Join(dir, "seats.db"), kv.Options{}))
	defer seats.Close()
	reserve := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tx, ok := txhttp.FromContext(r.Context())
		if !ok {
			http.Error(w, "this call must be part of a transaction", http.StatusBadRequest)
			return
		}
		b, err := seats.Join(r.Context(), tx)
		if err == nil {
			err = b.Put(r.Context(), r.URL.Path, nil)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	server := httptest.NewServer(txhttp.Handler(serviceClient, reserve, txhttp.Options{}))
	defer server.Close()

	// The caller.
	client := must(participantlib.Connect(ctx, config))
	defer client.Close()
	caller := &http.Client{Transport: txhttp.NewTransport(nil)}
	book := func(row string, verdict error) error {
		var id participantlib.ID
		err := client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			id = tx.ID()
			for _, seat := range []string{"A", "B"} {
				url := server.URL + "/" + row + seat
				req := must(http.NewRequestWithContext(txhttp.NewContext(ctx, tx), http.MethodPut, url, nil))
				resp, err := caller.Do(req)
				if err != nil {
					return err
				}
				resp.Body.Close()
				if resp.StatusCode != http.StatusOK {
					return errors.New(resp.Status)
				}
			}
			return verdict
		})
		if err != nil {
			return err
		}
		return client.WaitApplied(ctx, id) // for Scan, which takes no locks
	}
	fmt.Println("row 11:", book("11", errors.New("too dear")))
	fmt.Println("row 12:", book("12", nil))

	err := seats.Scan(ctx, func(key string, _ []byte) error {
		fmt.Println("stored", key)
		return nil
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// row 11: too dear
	// row 12: <nil>
	// stored /12A
	// stored /12B
}

// startCluster starts a cluster of one, in place of the real one.
func startCluster(ctx context.Context, dir string) (config participantlib.Config, stop func()) {
	authority := must(certs.NewAuthority())
	conn := must(net.ListenPacket("udp", "127.0.0.1:0"))
	server := must(commitserver.Start(ctx, commitserver.Config{
		Name: "m1", Dir: filepath.Join(dir, "m1"), PacketConn: conn,
		Identity: must(authority.Issue(certs.RoleMember, time.Hour, "m1")),
	}))
	return participantlib.Config{
		Members:  []string{conn.LocalAddr().String()},
		Identity: must(authority.Issue(certs.RoleParticipant, time.Hour, "seats")),
	}, func() { _ = server.Close() }
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
