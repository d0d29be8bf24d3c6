// Shop is an order service on GORM and PostgreSQL that calls a stock service on sqlx and MariaDB
// over gRPC. It places a few orders, each in one transaction, and prints the trace of the first.
//
//	go -C examples/shop run .
//
// That starts a cluster and both databases for this run, from the installed servers. With all of
// -certs, -postgres and -mysql, it uses yours. docs/tutorial.md explains the program.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/optcommit/optcommit/examples/shop/orders"
	"github.com/optcommit/optcommit/examples/shop/sandbox"
	"github.com/optcommit/optcommit/participantlib"
)

// demonstrate stocks a new item, so that it can run again on the same databases.
func demonstrate(ctx context.Context, out io.Writer, set settings, item string) error {
	s, err := openShop(ctx, set)
	if err != nil {
		return err
	}
	defer s.close() // for an early return
	if err := s.stock.Add(ctx, item, 5); err != nil {
		return err
	}
	fmt.Fprintf(out, "%s: 5 in stock\n", item)
	var traces []trace.TraceID
	for _, o := range []struct{ number, quantity int64 }{{1, 2}, {1, 2}, {2, 4}, {3, 3}} {
		id, err := s.place(ctx, orders.Order{ID: fmt.Sprint(item, "/", o.number), Item: item, Quantity: o.quantity})
		traces = append(traces, id)
		result := "placed"
		switch {
		case errors.Is(err, orders.ErrDuplicate):
			result = "refused, " + err.Error()
		case status.Code(err) == codes.FailedPrecondition:
			result = "refused, " + status.Convert(err).Message()
		case err != nil:
			return err
		}
		placed, err1 := s.orders.List(ctx, item)
		left, err2 := s.stock.Count(ctx, item)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		fmt.Fprintf(out, "order %d, for %d: %-30s orders: %d, in stock: %d\n",
			o.number, o.quantity, result, len(placed), left)
	}
	err = s.close() // so that every span has ended
	fmt.Fprintf(out, "\nThe trace of the first order:\n%s", tree(s.spans.Ended(), traces[0]))
	return err
}

func run(ctx context.Context, out io.Writer, config participantlib.Config, set settings) error {
	if config.CertDir == "" {
		databases, err := sandbox.StartDatabases(ctx)
		if err != nil {
			return err
		}
		defer databases.Close()
		cluster, err := sandbox.StartCluster(ctx)
		if err != nil {
			return err
		}
		defer cluster.Close()
		config, set.postgresURL, set.mysqlDSN = cluster.Config, databases.PostgresURL, databases.MySQLDSN
	}
	set.cluster = func() participantlib.Config { return config }
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	return demonstrate(ctx, out, set, "kettle-"+rand.Text()[:6])
}

func main() {
	var set settings
	members := flag.String("members", "127.0.0.1:7400", "the cluster's addresses, separated by commas")
	certs := flag.String("certs", "", "directory with a certificate for the participants orders and stock")
	flag.StringVar(&set.postgresURL, "postgres", "", "PostgreSQL URL")
	flag.StringVar(&set.mysqlDSN, "mysql", "", "MariaDB data source name")
	flag.Parse()
	if flag.NArg() > 0 || flag.NFlag() > 0 && (*certs == "" || set.postgresURL == "" || set.mysqlDSN == "") {
		fmt.Fprintln(os.Stderr, "shop: give all of -certs, -postgres and -mysql, or nothing")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, participantlib.Config{Members: strings.Split(*members, ","), CertDir: *certs}, set)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}
