package main

import (
	"context"
	"crypto/x509"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
)

func runCerts(t *testing.T, args string, status int, text string) {
	t.Helper()
	startDaemon(t, strings.Fields("certs "+args)...).exits(status, text)
}

func fileText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func setFileText(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func loadIdentity(t *testing.T, dir string) *certs.Identity {
	t.Helper()
	identity, err := certs.Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	return identity
}

func TestCertsReplacesNothingUnasked(t *testing.T) {
	t.Chdir(t.TempDir())
	runCerts(t, "member m1", 1, `run "commitsrv certs ca" first`)
	runCerts(t, "ca", 0, "certs/ca")
	runCerts(t, "member m1", 0, "certs/member/m1: member m1")
	keys := func() string { return fileText(t, "certs/ca/ca.key") + fileText(t, "certs/member/m1/tls.key") }
	before := keys()
	runCerts(t, "ca", 1, "already holds an authority")
	runCerts(t, "member m2 m1", 1, "already holds a certificate")
	runCerts(t, "member ../ca", 1, "not valid")
	runCerts(t, "member m2 --days 0", 1, "--days is 0")
	runCerts(t, "ca --dir other", 0, "other/ca")
	runCerts(t, "renew certs/member/m1 --dir other", 1, "the cluster would refuse")
	if keys() != before || holdsAny("certs/member", "m2") {
		t.Error("a refused command changed something")
	}
}

func TestRenewalKeepsRoleAndNamesEvenAfterExpiry(t *testing.T) {
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		runCerts(t, "ca", 0, "")
		runCerts(t, "participant shop --stores orders,stock --days 1", 0, "participant orders, stock, good until 2000-01-02")
		runCerts(t, "participant front --stores=", 0, "participant with no names")
		time.Sleep(2 * day)
		runCerts(t, "show certs/participant/shop", 1, "expired")
		runCerts(t, "show certs/ca", 0, "certs/ca: authority, good until 2009-12-")
		runCerts(t, "show certs", 1, "one holder's directory")
		runCerts(t, "renew certs/participant/shop certs/participant/front --days 10", 0, "participant with no names")
		runCerts(t, "show certs/participant/shop", 0, "participant orders, stock, good until 2000-01-13")
	})
}

// The manual's three steps: between any two, old and new trust each other.
func TestTheAuthorityCanBeChangedInSteps(t *testing.T) {
	t.Chdir(t.TempDir())
	runCerts(t, "ca", 0, "")
	runCerts(t, "ca --dir new", 0, "")
	runCerts(t, "member m1", 0, "")
	oldCA, newCA := fileText(t, "certs/ca/ca.crt"), fileText(t, "new/ca/ca.crt")
	original := loadIdentity(t, "certs/member/m1").TLSConfig()
	now := original
	trusts := func(roots *x509.CertPool, leaf *x509.Certificate) bool {
		_, err := leaf.Verify(x509.VerifyOptions{Roots: roots})
		return err == nil
	}
	for step, list := range []string{oldCA + newCA, newCA + oldCA, newCA} {
		setFileText(t, "certs/ca/ca.crt", list)
		if step == 1 {
			setFileText(t, "certs/ca/ca.key", fileText(t, "new/ca/ca.key"))
		}
		runCerts(t, "renew certs/member/m1", 0, "")
		before := now
		now = loadIdentity(t, "certs/member/m1").TLSConfig()
		if !trusts(before.RootCAs, now.Certificates[0].Leaf) || !trusts(now.RootCAs, before.Certificates[0].Leaf) {
			t.Errorf("step %d splits the cluster", step+1)
		}
	}
	if trusts(now.RootCAs, original.Certificates[0].Leaf) {
		t.Error("the old certificate is still trusted")
	}
}

func TestAMemberReportsOnItsCertificate(t *testing.T) {
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		runCerts(t, "ca", 0, "")
		runCerts(t, "member m1 --days 15", 0, "")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		log := new(transcript)
		go watchCertificate(ctx, loadIdentity(t, "certs/member/m1"), zerolog.New(log))
		seen := 0
		logs := func(after time.Duration, want string) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			got := log.output()[seen:]
			seen += len(got)
			if strings.Count(got, "\n") != min(1, len(want)) || !strings.Contains(got, want) {
				t.Errorf("logged %q, want one line with %q", got, want)
			}
		}
		logs(time.Minute, "")
		setFileText(t, "certs/member/m1/tls.key", "half a key")
		logs(certificateCheck, "")
		logs(time.Minute, "keeping the old certificate")
		runCerts(t, "renew certs/member/m1", 0, "")
		logs(time.Minute, "certificate renewed")

		authority, err := certs.LoadAuthority("certs/ca")
		if err != nil {
			t.Fatal(err)
		}
		brief, err := authority.Issue(certs.RoleMember, 90*time.Minute, "m1")
		if err != nil {
			t.Fatal(err)
		}
		go watchCertificate(ctx, brief, zerolog.New(log))
		logs(59*time.Minute, "expires soon")
		logs(2*time.Minute, "expires soon")
		logs(30*time.Minute, "has expired")
	})
}
