// Databases runs a PostgreSQL and a MariaDB server for docs/tutorial.md, until Ctrl-C.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/optcommit/optcommit/examples/shop/sandbox"
)

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	databases, err := sandbox.StartDatabases(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("Both databases are ready. Ctrl-C deletes them.\n\nexport POSTGRES='%s'\nexport MYSQL='%s'\n",
		databases.PostgresURL, databases.MySQLDSN)
	<-ctx.Done()
	return databases.Close()
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "databases:", err)
		os.Exit(1)
	}
}
