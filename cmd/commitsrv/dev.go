package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
)

const (
	devMembers    = 3
	devStartLimit = time.Minute
)

// devCmd runs a whole cluster in one process.
type devCmd struct {
	dir       string
	port      int
	portGiven bool
	log       logFlags
}

func devCommand() *cobra.Command {
	c := new(devCmd)
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a cluster of three on loopback, with no set-up",
		Long: `Run a cluster of three on loopback, in one process, until Ctrl-C.

It makes its own certificates, and keeps them and its data in --dir. Syncs and
TLS are on, as in production.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, err := c.log.logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			c.portGiven = cmd.Flags().Changed("port")
			return c.run(cmd.Context(), cmd.OutOrStdout(), log)
		},
	}
	port, _ := strconv.Atoi(defaultPort)
	cmd.Flags().StringVar(&c.dir, "dir", "optcommit-dev", "`directory` for data and certificates")
	cmd.Flags().IntVar(&c.port, "port", port, "first of three ports, UDP and TCP, or 0 for any; the directory remembers them")
	c.log.register(cmd.Flags())
	c.log.level, cmd.Flags().Lookup("log-level").DefValue = "error", "error" // elections are no news here
	return cmd
}

func (c *devCmd) run(ctx context.Context, out io.Writer, log zerolog.Logger) (err error) {
	if c.dir, err = filepath.Abs(c.dir); err != nil {
		return err
	}
	conns, err := c.bind(ctx)
	defer func() {
		for _, conn := range conns {
			_ = conn.Close() // a member that started has closed its own
		}
	}()
	if err != nil {
		return err
	}
	var addrs []string
	peers := map[string]string{}
	for i, conn := range conns {
		addrs = append(addrs, conn.LocalAddr().String())
		peers[devName(i)] = addrs[i]
	}
	authority, err := c.prepare(addrs)
	if err != nil {
		return err
	}

	var members []*runningMember
	defer func() {
		for _, m := range members {
			err = errors.Join(err, m.stop(false))
		}
	}()
	for i, conn := range conns {
		name := devName(i)
		identity, err := authority.Issue(certs.RoleMember, defaultDays*day, name)
		if err != nil {
			return err
		}
		m, err := startMember(ctx, commitserver.Config{
			Name: name, Dir: filepath.Join(c.dir, name), Identity: identity, Listen: addrs[i], PacketConn: conn, Peers: peers,
			Logger: log.With().Str("member", name).Logger(),
		}, addrs[i], false)
		if err != nil {
			return fmt.Errorf("member %s: %w", name, err)
		}
		members = append(members, m)
	}

	// The first member to fail ends the run, and stop reports why.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, m := range members {
		go func() {
			<-m.Done()
			cancel()
		}()
	}
	starting, started := context.WithTimeout(ctx, devStartLimit)
	defer started()
	for _, m := range members {
		if err := m.Ready(starting); err != nil && ctx.Err() == nil && m.Err() == nil {
			return err
		}
	}
	if ctx.Err() == nil {
		c.greet(out, addrs, members[0].Status().Group)
	}
	<-ctx.Done()
	return nil
}

func devName(i int) string { return "m" + strconv.Itoa(i+1) }

// bind takes the directory's addresses, which are in the members' logs too, or
// else new ones.
func (c *devCmd) bind(ctx context.Context) (conns []net.PacketConn, err error) {
	if c.port < 0 || c.port > 1<<16-devMembers {
		return nil, fmt.Errorf("--port is %d: want 0 to %d", c.port, 1<<16-devMembers)
	}
	var addrs []string
	for i := range devMembers {
		addrs = append(addrs, "127.0.0.1:"+strconv.Itoa(c.port+i*min(c.port, 1)))
	}
	path := filepath.Join(c.dir, "addresses")
	if text, err := os.ReadFile(path); err == nil {
		kept := strings.Fields(string(text))
		if len(kept) != devMembers {
			return nil, fmt.Errorf("%s should list %d addresses", path, devMembers)
		}
		if c.portGiven && c.port != 0 && kept[0] != addrs[0] {
			return nil, fmt.Errorf("the cluster in %s lives at %s: leave out --port, or choose another --dir", c.dir, kept[0])
		}
		addrs = kept
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, addr := range addrs {
		conn, err := bindPair(ctx, addr)
		if err != nil {
			return conns, fmt.Errorf("%w (is it running already? A second cluster needs its own --dir and --port)", err)
		}
		conns = append(conns, conn)
	}
	return conns, nil
}

// bindPair binds a UDP port whose TCP twin is free for the status page.
func bindPair(ctx context.Context, addr string) (net.PacketConn, error) {
	for tries := 1; ; tries++ {
		twin, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
		if err != nil {
			return nil, err
		}
		conn, err := new(net.ListenConfig).ListenPacket(ctx, "udp", twin.Addr().String())
		_ = twin.Close()
		if err == nil || !strings.HasSuffix(addr, ":0") || tries == 10 {
			return conn, err
		}
	}
}

// prepare records the addresses, and issues the clients' certificates afresh so
// that they do not expire. The authority stays, so older copies stay good.
func (c *devCmd) prepare(addrs []string) (*certs.Authority, error) {
	store := certsCmd{dir: filepath.Join(c.dir, "certs"), days: defaultDays, out: io.Discard}
	if !holdsAny(filepath.Join(store.dir, "ca"), "ca.crt", "ca.key") {
		if err := store.makeAuthority(); err != nil {
			return nil, err
		}
	}
	authority, err := store.authority()
	if err != nil {
		return nil, err
	}
	for role, name := range map[certs.Role]string{certs.RoleParticipant: "*", certs.RoleAdmin: "dev"} {
		identity, err := authority.Issue(role, defaultDays*day, name)
		if err == nil {
			err = identity.Save(c.certDir(role))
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

func (c *devCmd) certDir(role certs.Role) string {
	return filepath.Join(c.dir, "certs", string(role), "dev")
}

func (c *devCmd) greet(out io.Writer, addrs []string, cluster uint64) {
	fmt.Fprintf(out, `Cluster %016x is ready. Its data is in %s. Ctrl-C stops it.

Connect from Go, under any participant name:

	client, err := participantlib.Connect(ctx, participantlib.Config{
		Members: []string{"%s"},
		CertDir: %q,
	})

Look at it, here or on http://%s/

	export OPTCOMMIT_MEMBERS=%s
	export OPTCOMMIT_CERTS='%s'
	commitsrv status
`, cluster, c.dir, strings.Join(addrs, `", "`), c.certDir(certs.RoleParticipant),
		addrs[0], strings.Join(addrs, ","), strings.ReplaceAll(c.certDir(certs.RoleAdmin), "'", `'\''`))
}
