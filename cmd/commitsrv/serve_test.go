package main

import (
	"context"
	"encoding/json"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func TestServeNamesMistakesAndFails(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	startDaemon(t, "serve", "--name", "m1").exits(1, "set data-dir, certs")
	s.serve(0, "--log-level", "loud").exits(1, `log-level is "loud"`)
	s.serve(0, "--certs", s.dir).exits(1, "ca.crt: no such file")
	s.serve(0, "--certs", filepath.Join(s.dir, "admin", "ops")).exits(1,
		"has the role admin, and a member needs the role member")
	s.serve(0, "--name", "m2").exits(1, "not for member m2")
	s.serve(2, s.peers(2)).exits(1, "does not name this member")
	s.serve(0, "--advertise", "", "--listen", "0.0.0.0:0").exits(1, "set the advertised address")

	authority, err := certs.LoadAuthority(filepath.Join(s.dir, "ca"))
	if err != nil {
		t.Fatal(err)
	}
	brief, err := authority.Issue(certs.RoleMember, 3*time.Second, "m1")
	if err != nil || brief.Save(filepath.Join(s.dir, "brief")) != nil {
		t.Fatal("no certificate: ", err)
	}

	first := s.serve(0).says("member ready")
	s.serve(0, "--http", "off").exits(1, "address already in use")
	s.serve(0, "--advertise", s.addrs[1]).exits(1, "is in use by another process")
	s.serve(1, "--http", s.addrs[0]).exits(1, "set http to another address")
	first.stop()
	s.serve(1, "--data-dir", filepath.Join(s.dir, "m1")).exits(1, "belongs to member m1, not m2")

	time.Sleep(time.Until(brief.Claims().NotAfter))
	s.serve(0, "--certs", filepath.Join(s.dir, "brief")).exits(1, "certificate has expired")
}

func TestFoundersWithDifferentPeerListsBothFail(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	first := s.serve(0, s.peers(2)).says("member started")
	if got := s.get(0, "/readyz"); got != "503 waiting for the other founding members\n" {
		t.Errorf("/readyz: %s", got)
	}
	second := s.serve(1, s.peers(3))
	first.exits(1, "peer lists differ")
	second.exits(1, "peer lists differ")
}

func TestStoppingTheLeaderHandsOverAndAStrayDirectoryIsRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	var members []*daemon
	for i := range 3 {
		members = append(members, s.serve(i, s.peers(3), "--election-timeout", "1s"))
	}
	for _, m := range members {
		m.says("member ready")
	}
	var leader int
	members[0].await("a leader that sees all ready", func() bool {
		leader = slices.IndexFunc([]int{0, 1, 2}, func(i int) bool {
			metrics := s.get(i, "/metrics")
			return strings.Contains(metrics, "\noptcommit_leading 1") &&
				len(regexp.MustCompile(`peer_ready{.*} 1`).FindAllString(metrics, -1)) == 3
		})
		return leader >= 0
	})
	members[leader].stop()
	// Without a hand-over, an election would take a second of silence first.
	pages := s.get((leader+1)%3, "/") + s.get((leader+2)%3, "/")
	if !regexp.MustCompile(`this one.*>leader<`).MatchString(pages) {
		t.Errorf("nobody took over:\n%s", members[leader].output())
	}
	for line := range strings.Lines(members[leader].output()) {
		var entry struct{ Level, Time, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Time == "" ||
			entry.Message == "" {
			t.Errorf("not a log entry: %s", line)
		}
	}

	stray := "--data-dir=" + filepath.Join(s.dir, "stray")
	s.serve(leader, stray).says("member ready").stop()
	s.serve(leader, stray, s.peers(3)).exits(1, "is from another cluster")
}

func TestDevKeepsItsDataAndSaysHowToConnect(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var earlier participantlib.ID
	for round := range 2 {
		dev := startDaemon(t, "dev", "--dir", dir, "--port", "0").says("commitsrv status")
		printed := func(pattern string) string { return regexp.MustCompile(pattern).FindStringSubmatch(dev.output())[1] }
		members := printed(`OPTCOMMIT_MEMBERS=(.*)`)
		dev.await("status to succeed", func() bool { // a busy machine can be long without a leader
			return run(t.Context(), []string{
				"status", "--members", members, "--certs", printed(`OPTCOMMIT_CERTS='(.*)'`),
			}, dev, dev) == 0
		})
		startDaemon(t, "dev", "--dir", dir).exits(1, "is it running already?")

		client, err := participantlib.Connect(t.Context(), participantlib.Config{
			Members: strings.Split(members, ","), CertDir: printed(`CertDir: "(.*)"`),
		})
		if err != nil {
			t.Fatal(err)
		}
		store, err := kv.Open(t.Context(), client, "anything", filepath.Join(dir, "kv.db"), kv.Options{})
		if err != nil {
			t.Fatal(err)
		}
		if round == 1 {
			err = client.Outcome(t.Context(), earlier)
		} else {
			err = client.Run(t.Context(), func(ctx context.Context, tx *participantlib.Tx) error {
				earlier = tx.ID()
				b, err := store.Join(ctx, tx)
				if err != nil {
					return err
				}
				return b.Put(ctx, "key", []byte("value"))
			})
		}
		if err != nil {
			t.Errorf("round %d: %v", round, err)
		}
		_, _ = store.Close(), client.Close()
		dev.stop()
	}
	startDaemon(t, "dev", "--dir", dir, "--port", "9").exits(1, "leave out --port")
}

func TestVersionCompletionAndUsage(t *testing.T) {
	startDaemon(t, "version", "--json").exits(0, `"version":`)
	startDaemon(t, "completion", "bash").exits(0, "__start_commitsrv")
	startDaemon(t, "--version").exits(0, thisBuild().String())
	startDaemon(t, "txn", "show").exits(1, "usage: commitsrv txn show ID")
	startDaemon(t, "status", "--endpoints").exits(1, "usage: commitsrv status")
	startDaemon(t, "certs", "membr").exits(1, `unknown command "membr"`)
}
