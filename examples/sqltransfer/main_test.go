package main

import (
	"errors"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
)

func TestTransferMovesAllOrNothing(t *testing.T) {
	pg := dbtest.Start(t, dbserver.Postgres, nil).URL()
	my, err := url.Parse(dbtest.Start(t, dbserver.MariaDB, nil).URL())
	if err != nil {
		t.Fatal(err)
	}
	cluster := testcluster.Start(t, testcluster.Options{Members: 1})
	for _, step := range []struct {
		amount int64
		out    string
		err    error
	}{
		{30, "moved 30: checking has 70, savings has 30\n", nil},
		{71, "", errInsufficient},
		{70, "moved 70: checking has 0, savings has 100\n", nil},
	} {
		var out strings.Builder
		err := run(t.Context(), &out, cluster.ClientConfig(), pg, my.User.String()+"@tcp("+my.Host+")"+my.Path, step.amount)
		if !errors.Is(err, step.err) || out.String() != step.out {
			t.Fatalf("moving %d: got %q, %v; want %q, %v", step.amount, &out, err, step.out, step.err)
		}
	}
}

func TestReadmeShowsThisCode(t *testing.T) {
	readme, err := os.ReadFile("../../README.md")
	if err != nil {
		t.Fatal(err)
	}
	source, err := os.ReadFile("main.go")
	if err != nil {
		t.Fatal(err)
	}
	_, code, _ := strings.Cut(string(readme), "```go\n")
	if code, _, _ = strings.Cut(code, "```"); code == "" || !strings.Contains(string(source), code) {
		t.Errorf("the README's code is not that of main.go:\n%s", code)
	}
}
