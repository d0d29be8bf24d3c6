// Sqltransfer moves money from an account in PostgreSQL to one in MariaDB, in one
// transaction. On its first run it creates a table of accounts in each database.
//
// With "commitsrv dev" running in the same directory:
//
//	go run ./examples/sqltransfer -certs optcommit-dev/certs/participant/dev \
//		-postgres postgres://USER:PASSWORD@127.0.0.1/DATABASE \
//		-mysql 'USER:PASSWORD@tcp(127.0.0.1)/DATABASE'
package main

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

var errInsufficient = errors.New("insufficient funds")

// Run may call its function more than once, so that does nothing outside the transaction.
func transfer(ctx context.Context, client *participantlib.Client, checking, savings *sql.DB, amount int64) error {
	// Both updates happen or neither does, whichever process dies.
	return client.Run(ctx, func(ctx context.Context, _ *participantlib.Tx) error {
		var left int64
		err := checking.QueryRowContext(ctx,
			"UPDATE example_accounts SET balance = balance - $1 WHERE id = 1 RETURNING balance", amount).Scan(&left)
		if err != nil {
			return err
		}
		if left < 0 {
			return errInsufficient
		}
		_, err = savings.ExecContext(ctx, "UPDATE example_accounts SET balance = balance + ? WHERE id = 1", amount)
		return err
	})
}

func run(
	ctx context.Context, out io.Writer, config participantlib.Config, postgresURL, mysqlDSN string, amount int64,
) error {
	pgPool, err := pgxpool.New(ctx, postgresURL)
	if err != nil {
		return err
	}
	defer pgPool.Close()
	myPool, err := sql.Open("mysql", mysqlDSN)
	if err != nil {
		return err
	}
	defer myPool.Close()

	client, err := participantlib.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer client.Close()

	// The stores are opened before anything else touches the accounts, since a
	// run that was killed may have left them locked until recovery has run.
	// The names and the prefix leave the usual ones free for your own program.
	pg, err := postgres.Open(ctx, client, "example-checking", pgPool, postgres.Options{TablePrefix: "example_"})
	if err != nil {
		return err
	}
	defer pg.Close()
	my, err := mysql.Open(ctx, client, "example-savings", myPool, mysql.DSN(mysqlDSN),
		mysql.Options{TablePrefix: "example_"})
	if err != nil {
		return err
	}
	defer my.Close()
	if err := createAccounts(ctx, pgPool, myPool); err != nil {
		return err
	}

	checking, savings := pg.DB(postgres.DBOptions{Strict: true}), my.DB(mysql.DBOptions{Strict: true})
	defer checking.Close()
	defer savings.Close()
	if err := transfer(ctx, client, checking, savings, amount); err != nil {
		return err
	}
	const balance = "SELECT balance FROM example_accounts WHERE id = 1"
	var from, to int64
	err = errors.Join(checking.QueryRowContext(ctx, balance).Scan(&from), savings.QueryRowContext(ctx, balance).Scan(&to))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "moved %d: checking has %d, savings has %d\n", amount, from, to)
	return err
}

func createAccounts(ctx context.Context, pg *pgxpool.Pool, my *sql.DB) error {
	const create = "CREATE TABLE IF NOT EXISTS example_accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)"
	if _, err := pg.Exec(ctx, create+"; INSERT INTO example_accounts VALUES (1, 100) ON CONFLICT DO NOTHING"); err != nil {
		return err
	}
	if _, err := my.ExecContext(ctx, create); err != nil {
		return err
	}
	_, err := my.ExecContext(ctx, "INSERT IGNORE INTO example_accounts VALUES (1, 0)")
	return err
}

func main() {
	members := flag.String("members", "127.0.0.1:7400", "the cluster's addresses, separated by commas")
	certs := flag.String("certs", "", "directory with a participant's certificate")
	postgresURL := flag.String("postgres", "", "PostgreSQL URL")
	mysqlDSN := flag.String("mysql", "", "MariaDB data source name")
	amount := flag.Int64("amount", 30, "how much to move")
	flag.Parse()
	if *members == "" || *certs == "" || *postgresURL == "" || *mysqlDSN == "" || *amount <= 0 {
		flag.Usage()
		os.Exit(2)
	}

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	config := participantlib.Config{Members: strings.Split(*members, ","), CertDir: *certs}
	err := run(ctx, os.Stdout, config, *postgresURL, *mysqlDSN, *amount)
	cancel()
	if err != nil {
		fmt.Fprintln(os.Stderr, "sqltransfer:", err)
		os.Exit(1)
	}
}
