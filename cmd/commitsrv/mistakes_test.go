package main

import (
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestMistakenAddressesNameTheirCause(t *testing.T) {
	for _, row := range [][3]string{ // flag, value, error
		{"--http", "23401", `http: address "23401" is a port with no host: write HOST:23401`},
		{"--listen", "7400", `listen: address "7400" is a port with no host`},
		{"--advertise", "7400", `advertise: address "7400" is a port with no host`},
		{"--peers", "m1=7401", `peers: address "7401" is a port with no host`},
		{"--http", "true", `http is "true": want an address, or off`},
		{"--http", "http://localhost", "no scheme"},
		{"--http", "localhost:8080/metrics", `the character '/'`},
		{"--http", ":80800", "port above 65535"},
		{"--advertise", "10.0.0.1.7400", "is not an IP address"},
		{"--advertise", "10.0.0.256", "is not an IP address"},
		{"--advertise", "10.0.0.1/24", `the character '/'`},
		{"--advertise", "'host'", `the character '\''`},
		{"--advertise", "$(POD_IP)", `the character '$'`},
		{"--advertise", "host\u200b", `the character '\u200b'`},
		{"--peers", "m1=a m2=b", "commas separate"},
		{"--peers", "m1=a;m2=b", "commas separate"},
		{"--listen", "a:b:c", "is not host:port"},
	} {
		_, err := settingsOf("--name=m1", "--data-dir=d", "--certs=c", row[0], row[1])
		if err == nil || !strings.Contains(err.Error(), row[2]) {
			t.Errorf("%s %s: got %v, want %q", row[0], row[1], err, row[2])
		}
	}
	for _, addr := range []string{":0", "localhost:http", "[fe80::1%eth0]:1", "my_host.example.", "1host", " OFF "} {
		if _, err := settingsOf("--name=m1", "--data-dir=d", "--certs=c", "--http", addr); err != nil {
			t.Errorf("--http %s: %v", addr, err)
		}
	}
	atConsole(t, func(c *console) {
		c.run("status --members 7400", 1, "--members: .* a port with no host")
		c.run("status --members 7400,127.0.0.1:7001", 0)
		c.run("member add m4 7400", 1, "a port with no host")
		c.run("recover --data-dir d --advertise 7400 --yes", 1, "--advertise: .* a port with no host")
	})
}

func TestAFailureToBindNamesTheSetting(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.serve(0, "--listen", "192.0.2.1", "--http", "off").exits(1, "listen: no interface of this machine has the address")
	s.serve(0, "--http", "192.0.2.1").exits(1, "http: no interface of this machine has the address")
}

func TestUnknownVariablesAreReportedAndStopNothing(t *testing.T) {
	s := newSite(t)
	t.Setenv("OPTCOMMIT_PEER", "hidden")
	t.Setenv("optcommit_datadir", "hidden")
	t.Setenv("OPTCOMMIT_SERVICE_HOST", "hidden")
	t.Setenv("OPTCOMMIT_PORT", "udp://hidden:7400")
	t.Setenv("OPTCOMMIT_MEMBERS", "hidden")
	t.Setenv(passwordVariable, "hidden")

	member := s.serve(0).says("member ready")
	member.stop()
	var logged string
	for line := range strings.Lines(member.output()) {
		var entry struct{ Level, Message string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil {
			t.Fatalf("not a log entry: %s", line)
		} else if entry.Level == "warn" {
			logged += entry.Message + "\n"
		}
	}
	if !strings.Contains(logged, "ignores OPTCOMMIT_MEMBERS") {
		t.Errorf("no word of the variable that only other commands read:\n%s", logged)
	}
	unset, other := startDaemon(t, "serve"), startDaemon(t, "version")
	unset.exits(1, "set name, data-dir")
	other.exits(0, "")
	resolve := startDaemon(t, "resolve", "--log-format=console")
	resolve.exits(1, "needs --participant")
	for _, output := range []string{logged, unset.output(), other.output(), resolve.output()} {
		for _, want := range []string{
			`"OPTCOMMIT_PEER" is ignored; the nearest known one is OPTCOMMIT_PEERS`,
			`"optcommit_datadir" is ignored; the nearest known one is OPTCOMMIT_DATA_DIR`,
			`["OPTCOMMIT_PORT" "OPTCOMMIT_SERVICE_HOST"] are ignored`,
		} {
			if !strings.Contains(output, want) {
				t.Errorf("no %s in:\n%s", want, output)
			}
		}
		if strings.Contains(output, "hidden") || strings.Contains(output, passwordVariable) {
			t.Errorf("a value or a known variable is reported:\n%s", output)
		}
	}
}

func TestRenewalKeepsTheLifetimeUnlessTold(t *testing.T) {
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		runCerts(t, "ca", 0, "")
		runCerts(t, "member m1 --days 7", 0, "until 2000-01-08T00:00:00Z")
		runCerts(t, "admin ops", 0, "until 2000-12-31T00:00:00Z")
		time.Sleep(day)
		runCerts(t, "renew certs/member/m1 certs/admin/ops", 0, "m1, good until 2000-01-09T00:00:00Z")
		runCerts(t, "show certs/admin/ops", 0, "until 2001-01-01T00:00:00Z")

		// Pasted with an indent, and behind its authority.
		const path = "certs/member/m1/tls.crt"
		setFileText(t, path, strings.ReplaceAll(fileText(t, "certs/ca/ca.crt")+fileText(t, path), "\n", " \n  "))
		time.Sleep(day)
		runCerts(t, "renew certs/member/m1", 0, "until 2000-01-10T00:00:00Z")
		runCerts(t, "renew certs/member/m1 --days 365", 0, "until 2001-01-02T00:00:00Z")
		runCerts(t, "renew certs/member/m1 --days 0", 1, "--days is 0")
	})
}
