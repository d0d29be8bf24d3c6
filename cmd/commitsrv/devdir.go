package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/textfile"
)

// devPorts are a member's UDP port, and the TCP port of the same number for HTTP.
type devPorts struct {
	udp net.PacketConn
	tcp net.Listener
}

func (p devPorts) close() { _, _ = p.udp.Close(), p.tcp.Close() }

func bindPorts(ctx context.Context, addr string) (p devPorts, err error) {
	for tries := 1; ; tries++ {
		if p.tcp, err = new(net.ListenConfig).Listen(ctx, "tcp", addr); err != nil {
			return p, err
		}
		if p.udp, err = new(net.ListenConfig).ListenPacket(ctx, "udp", p.tcp.Addr().String()); err == nil {
			return p, nil
		}
		if _ = p.tcp.Close(); !strings.HasSuffix(addr, ":0") || tries == 10 {
			return p, err
		}
	}
}

// addresses returns the directory's, which are in the members' logs too, or else
// new ones.
func (c *devCmd) addresses() (addrs []string, err error) {
	if c.port < 0 || c.port > 1<<16-devMembers {
		return nil, fmt.Errorf("--port is %d: want 0 to %d", c.port, 1<<16-devMembers)
	}
	for i := range devMembers {
		addrs = append(addrs, "127.0.0.1:"+strconv.Itoa(c.port+i*min(c.port, 1)))
	}
	path := filepath.Join(c.dir, "addresses")
	text, err := textfile.Read(path)
	switch kept := strings.Fields(string(text)); {
	case errors.Is(err, fs.ErrNotExist):
		return addrs, nil
	case err != nil:
		return nil, err
	case len(kept) != devMembers:
		return nil, fmt.Errorf("%s should list %d addresses", path, devMembers)
	case c.portGiven && c.port != 0 && kept[0] != addrs[0]:
		return nil, fmt.Errorf("the cluster in %s lives at %s: leave out --port, or choose another --dir", c.dir, kept[0])
	default:
		return kept, nil
	}
}

func (c *devCmd) certs() certDir { return certDir(filepath.Join(c.dir, "certs")) }

// prepare records the addresses, and issues the clients' certificates afresh so
// that they do not expire. The authority stays, so older copies stay good.
func (c *devCmd) prepare(addrs []string) (*certs.Authority, error) {
	if !c.certs().hasAuthority() {
		if err := c.certs().makeAuthority(); err != nil {
			return nil, err
		}
	}
	authority, err := certs.LoadAuthority(c.certs().ca())
	if err != nil {
		return nil, err
	}
	for role, name := range map[certs.Role]string{certs.RoleParticipant: "*", certs.RoleAdmin: "dev"} {
		identity, err := authority.Issue(role, defaultDays*day, name)
		if err == nil {
			err = identity.Save(c.certs().of(role, "dev"))
		}
		if err != nil {
			return nil, err
		}
	}
	if holdsAny(c.dir, "addresses") {
		return authority, nil
	}
	return authority, os.WriteFile(filepath.Join(c.dir, "addresses"), []byte(strings.Join(addrs, "\n")+"\n"), 0o644)
}
