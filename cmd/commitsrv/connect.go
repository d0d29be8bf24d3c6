package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/transport"
)

// connectFlags say how a command reaches a running cluster.
type connectFlags struct {
	members []string
	certDir string
	timeout time.Duration
}

func (c *connectFlags) register(flags *pflag.FlagSet) {
	flags.StringSliceVar(&c.members, "members", []string{"127.0.0.1:" + defaultPort},
		"`addresses` of one or more members, as HOST[:PORT],...")
	flags.StringVar(&c.certDir, "certs", "", "`directory` that holds ca.crt, tls.crt and tls.key")
	flags.DurationVar(&c.timeout, "timeout", 10*time.Second, "how long to wait for the cluster")
	fromEnvironment(flags, "members", "certs", "timeout")
}

// load checks the flags, and returns the members' addresses and the credentials.
func (c *connectFlags) load() (members []string, identity *certs.Identity, err error) {
	// An address with an impossible host is only one more that does not answer, if another can.
	var badHosts []error
	for _, addr := range c.members {
		if strings.TrimSpace(addr) == "" {
			continue
		}
		addr, err := dialAddress(addr)
		if err != nil && transport.CheckAddress(addr) != nil {
			return nil, nil, fmt.Errorf("--members: %w", err)
		} else if err != nil {
			badHosts = append(badHosts, err)
		}
		members = append(members, addr)
	}
	switch {
	case len(members) == 0:
		return nil, nil, errors.New("--members names no address")
	case len(members) == len(badHosts):
		return nil, nil, fmt.Errorf("--members: %w", badHosts[0])
	case c.timeout <= 0:
		return nil, nil, fmt.Errorf("--timeout is %v: it must be positive", c.timeout)
	case c.certDir == "":
		return nil, nil, errors.New(
			"no certificate: set --certs or OPTCOMMIT_CERTS to a directory made by \"commitsrv certs\"")
	}
	identity, err = loadCredentials(c.certDir)
	return members, identity, err
}

func loadCredentials(dir string) (*certs.Identity, error) {
	identity, err := certs.Load(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w (want one holder's directory, such as certs/member/m1 or certs/admin/ops)", err)
	}
	return identity, err
}
