package sqlurl

import (
	"strings"
	"testing"
)

// New does not connect, so these addresses are never dialled.
func TestURLsAsPeopleWriteThem(t *testing.T) {
	for _, c := range []struct{ url, override, address, password string }{
		{"postgres://u:p%40ss@127.0.0.1:1/bank", "", "postgres://127.0.0.1:1/bank", "p@ss"},
		{" PostgreSQL://u:old@127.0.0.1:1/bank\r\n", "new", "postgres://127.0.0.1:1/bank", "new"},
		{"mysql://u:p%2F(s)@127.0.0.1/bank?charset=utf8mb4,utf8&loc=Europe/Paris", "",
			"mysql://127.0.0.1:3306/bank", "p/(s)"},
		{"MariaDB://u@[::1]/bank/", "new", "mysql://[::1]:3306/bank", "new"},
		{"mysql://u@/bank?socket=/none/s", "", "mysql:///none/s/bank", ""},
	} {
		d, err := New(c.url, PoolOptions{Password: c.override})
		if err != nil {
			t.Errorf("%q: %v", c.url, err)
			continue
		}
		var password string
		if d.Postgres != nil {
			password = d.Postgres.Config().ConnConfig.Password
		} else {
			password = d.MySQL.Passwd
		}
		if d.String() != c.address || password != c.password {
			t.Errorf("%q: got %s with password %q", c.url, d, password)
		}
		d.Close()
	}
}

func TestBadURLsAreRefusedWithoutQuotingThePassword(t *testing.T) {
	for url, want := range map[string]string{
		"u:secret@tcp(127.0.0.1:1)/bank":                  "must start with",
		"sqlite://u:secret@127.0.0.1/bank":                "must start with",
		"mysql://u:secret@127.0.0.1:1":                    "names no database",
		"mysql://u:secret%zz@127.0.0.1/bank":              "percent-encoded",
		"mysql://u:1/secret@127.0.0.1/bank":               "percent-encoded",
		"mysql://u@127.0.0.1/bank?password=secret":        "malformed",
		"mysql://u:secret@127.0.0.1/bank?tls=perhaps":     "perhaps",
		"postgres://u:1?secret@127.0.0.1/bank":            "percent-encoded",
		"postgres://u:secret%zz@127.0.0.1/bank":           "percent-encoded",
		"postgres://u:secret@127.0.0.1/bank?sslmode=some": "sslmode",
	} {
		_, err := New(url, PoolOptions{})
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want an error with %q", url, err, want)
		}
	}
}
