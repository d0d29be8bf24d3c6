package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// holder is a participant whose certificate is in files, so that it can be renewed.
type holder struct {
	shop
	dir, key string
}

func keyOf(id *certs.Identity) string {
	return transport.KeyOf(id.TLSConfig().Certificates[0].Leaf).String()
}

func (c *console) openHolder(name string) holder {
	h := holder{dir: c.TempDir()}
	c.must(c.Identity(certs.RoleParticipant, name).Save(h.dir))
	config := c.ClientConfig()
	var err error
	config.Identity, err = certs.Load(h.dir)
	c.must(err)
	h.key, h.client = keyOf(config.Identity), c.ConnectWith(config)
	h.Store, err = kv.Open(c.Context(), h.client, name, filepath.Join(c.TempDir(), name), kv.Options{})
	c.must(err)
	c.Cleanup(func() { _ = h.Close() })
	return h
}

func (s shop) put(ctx context.Context) error {
	return s.client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
		b, err := s.Join(ctx, tx)
		if err != nil {
			return err
		}
		return b.Put(ctx, "k", nil)
	})
}

// refuses checks that member i turns an identity away, and counts that.
func (c *console) refuses(i int, id *certs.Identity, reason, text string) {
	c.Helper()
	before := c.Servers[i].Stats().Refused[reason]
	config := c.ClientConfig()
	config.Identity, config.Members = id, c.Addrs()[i:i+1]
	ctx, cancel := context.WithTimeout(c.Context(), 500*time.Millisecond)
	defer cancel()
	client, err := participantlib.Connect(ctx, config)
	if err == nil {
		_ = client.Close()
	}
	time.Sleep(100 * time.Millisecond)
	refused := c.Servers[i].Stats().Refused
	if err == nil || !strings.Contains(err.Error(), text) || refused[reason] == before {
		c.Fatalf("member %d: got %v, and the counts %v; want %q, counted as %s", i+1, err, refused, text, reason)
	}
}

// Times are virtual, so the bounds do not depend on the machine.
func TestRevokedParticipantIsShutOutWhileOthersGoOn(t *testing.T) {
	atConsole(t, func(c *console) {
		orders, stock := c.openHolder("orders"), c.openHolder("stock")
		c.must(stock.put(c.Context()))
		c.run("client list", 0, `participant stock +127.0.0.2:\d+ +m1,m2,m3 +2 .*CN=optcommit authority \w+ +2000-01-31 +`+
			stock.key, `member m2 +127.0.0.1:7002 +m1,m3 `)
		c.run("certs show "+stock.dir, 0, stock.key)
		c.run("certs revoke "+stock.key, 1, `participant stock.*--yes`)

		ctx, stop := context.WithCancel(c.Context())
		slowest := make(chan time.Duration)
		go func() {
			var most time.Duration
			for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
				began := time.Now()
				if err := orders.put(c.Context()); err != nil {
					c.Error(err)
				}
				most = max(most, time.Since(began))
			}
			slowest <- most
		}()
		began := time.Now()
		c.run("certs revoke --yes "+stock.dir, 0, stock.key+` \(participant stock\) is revoked`)
		for i := 0; i < 3 && time.Since(began) < 2*time.Second; {
			if c.Servers[i].Report().Clients == 1 {
				i++
			}
			time.Sleep(time.Millisecond)
		}
		took := time.Since(began)
		time.Sleep(300 * time.Millisecond)
		stop()
		most := <-slowest
		c.Logf("shut out after %v; the other's slowest transaction took %v", took, most)
		if took >= 2*time.Second || most > 20*time.Millisecond {
			c.Fatal("too slow")
		}

		brief, cancel := context.WithTimeout(c.Context(), 3*time.Second)
		defer cancel()
		if err := stock.put(brief); err == nil {
			c.Fatal("the revoked participant has committed")
		}
		if list := c.run("client list", 0, orders.key); strings.Contains(list, stock.key) {
			c.Fatal("the revoked participant is connected")
		}
		c.run("certs revoke --yes "+filepath.Join(stock.dir, "tls.crt"), 0, "is revoked")
		c.run("certs revoked", 0, "^KEY +HOLDER\n"+stock.key+" +participant stock\n$")

		c.must(c.Identity(certs.RoleParticipant, "stock").Save(stock.dir)) // no restart is needed
		time.Sleep(2 * time.Second)
		c.must(stock.put(c.Context()))
	})
}

func TestRevocationOutlivesRestartsAndRecovery(t *testing.T) {
	atConsole(t, func(c *console) {
		missed, last := c.Identity(certs.RoleParticipant, "a"), c.Identity(certs.RoleParticipant, "b")
		c.Kill(2)
		c.run("certs revoke --yes --members 127.0.0.1:7001 "+keyOf(missed), 0, "nobody was connected")
		c.run("client list --members 127.0.0.1:7001", 1, "not complete:\n  m3: no answer")
		c.Restart(2)
		c.WaitReady()
		c.refuses(2, missed, "revoked", "is revoked")

		c.Kill(1)
		c.run("certs revoke --yes "+keyOf(last), 0)
		c.Kill(0) // before a later entry shows that this one is committed
		c.Restart(2)
		c.refuses(2, missed, "revoked", "is revoked") // with no leader, it has applied nothing

		c.Kill(2)
		c.run("recover --yes --data-dir "+c.Dir(2)+" --advertise "+c.Addrs()[2], 0)
		c.Restart(2) // from a snapshot alone
		c.WaitReady()
		c.run("certs revoked", 0, keyOf(missed), keyOf(last))
		c.refuses(2, last, "revoked", "is revoked")
	})
}

func TestRevocationCannotLockTheOperatorOut(t *testing.T) {
	atConsole(t, func(c *console) {
		own, other := os.Getenv("OPTCOMMIT_CERTS"), c.TempDir()
		c.run("certs revoke --yes "+own, 1, "that very key")
		c.run("certs revoke --yes "+filepath.Join(own, "ca.crt"), 1, "an authority cannot be revoked")
		c.run("certs revoke --yes 12ab", 1, "no such file", "64 hexadecimal digits")
		c.must(c.Identity(certs.RoleAdmin, "other").Save(other))
		c.run("certs revoke --yes "+other, 0, "admin other")
		c.run("status --certs "+other, 1, "is revoked")

		keys := map[string]string{}
		for line := range strings.Lines(c.run("client list", 0)) {
			if fields := strings.Fields(line); fields[0] == "member" {
				keys[fields[1]] = fields[len(fields)-1]
			}
		}
		for _, name := range []string{"m1", "m2"} {
			c.run("certs revoke --yes "+keys[name], 1, fmt.Sprintf("member %s uses that key", name))
		}
		c.run("member remove m2", 0)
		c.run("certs revoke --yes "+keys["m2"], 0, "is revoked")
		time.Sleep(2 * time.Second)
		if list := c.run("client list", 0, keys["m3"]); strings.Contains(list, keys["m2"]) {
			c.Fatal("the revoked member is connected")
		}
	})
}

func TestRefusedHandshakesAreCountedByReason(t *testing.T) {
	atConsole(t, func(c *console) {
		expired, err := c.Authority.Issue(certs.RoleParticipant, time.Second, "a")
		c.must(err)
		time.Sleep(2 * time.Second)
		c.refuses(0, expired, "expired", "certificate not accepted")

		authority, err := certs.NewAuthority()
		c.must(err)
		stranger, err := authority.Issue(certs.RoleParticipant, time.Hour, "a")
		c.must(err)
		c.refuses(0, stranger, "handshake", "certificate not accepted") // it does not trust the member

		trusted, dir := filepath.Join(os.Getenv("OPTCOMMIT_CERTS"), "ca.crt"), c.TempDir()
		c.must(stranger.Save(dir))
		setFileText(t, filepath.Join(dir, "ca.crt"), fileText(t, filepath.Join(dir, "ca.crt"))+fileText(t, trusted))
		stranger, err = certs.Load(dir)
		c.must(err)
		c.refuses(0, stranger, "unknown_authority", "certificate not accepted")
	})
}
