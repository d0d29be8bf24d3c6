//go:build unix

package dbserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	if kind := os.Getenv("DBSERVER_TEST_ABANDON"); kind != "" {
		s, err := Start(context.Background(), Kind(kind), nil)
		if err != nil {
			panic(err)
		}
		fmt.Println(s.addr(), s.dir)
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
	os.Exit(m.Run())
}

func eachKind(t *testing.T, test func(*testing.T, Kind)) {
	t.Parallel()
	for _, kind := range []Kind{Postgres, MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			if testing.Short() {
				t.Skip("needs a database server")
			}
			if err := Installed(kind); err != nil && os.Getenv("CI") != "true" {
				t.Skip(err)
			}
			test(t, kind)
		})
	}
}

func gone(addr, dir string) bool {
	if conn, err := net.Dial("tcp", addr); err == nil {
		conn.Close()
		return false
	}
	_, err := os.Stat(dir)
	return errors.Is(err, os.ErrNotExist)
}

func TestDataOutlivesCrashAndStopButNotClose(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		s, err := Start(t.Context(), kind, nil)
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		for _, end := range []func(){s.Crash, s.Stop} {
			url, err := s.NewDatabase(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			end()
			if s.exec(t.Context(), "SELECT 1") == nil {
				t.Fatal("the server still answers")
			}
			if err := s.Restart(t.Context()); err != nil {
				t.Fatal(err)
			}
			name, _, _ := strings.Cut(url[strings.LastIndex(url, "/")+1:], "?")
			if err := s.exec(t.Context(), "DROP DATABASE "+name); err != nil {
				t.Fatal(err)
			}
		}
		s.password = "wrong"
		if s.exec(t.Context(), "SELECT 1") == nil {
			t.Error("a wrong password was accepted")
		}
		if err := s.Close(); err != nil || !gone(s.addr(), s.dir) {
			t.Fatalf("Close left the server or its files (error %v)", err)
		}
	})
}

func TestKilledParentLeavesNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		cmd := exec.CommandContext(t.Context(), os.Args[0])
		cmd.Env = append(os.Environ(), "DBSERVER_TEST_ABANDON="+string(kind))
		cmd.Stderr = os.Stderr
		out, _ := cmd.Output()
		addr, dir, ok := strings.Cut(strings.TrimSpace(string(out)), " ")
		if !ok {
			t.Fatalf("the child printed %q", out)
		}
		for deadline := time.Now().Add(time.Minute); !gone(addr, dir); time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%s or %s is still there", addr, dir)
			}
		}
	})
}
