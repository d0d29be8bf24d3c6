package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/cmd/commitsrv/internal/monitor"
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
	cmd.Flags().IntVar(&c.port, "port", port,
		"first of three ports, UDP and TCP, or 0 for any; the directory remembers them")
	c.log.register(cmd.Flags(), "error") // elections are no news here
	return cmd
}

func (c *devCmd) run(ctx context.Context, out io.Writer, log zerolog.Logger) (err error) {
	if c.dir, err = filepath.Abs(c.dir); err != nil {
		return err
	}
	addrs, err := c.addresses()
	if err != nil {
		return err
	}
	ports, peers := make([]devPorts, len(addrs)), map[string]string{}
	for i := range addrs {
		if ports[i], err = bindPorts(ctx, addrs[i]); err != nil {
			return fmt.Errorf("%w (is it running already? A second cluster needs its own --dir and --port)", err)
		}
		defer ports[i].close() // a member that started has closed its own
		addrs[i] = ports[i].udp.LocalAddr().String()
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
	for i, p := range ports {
		name := devName(i)
		identity, err := authority.Issue(certs.RoleMember, defaultDays*day, name)
		if err != nil {
			return err
		}
		m, err := startMember(ctx, commitserver.Config{
			Name: name, Dir: filepath.Join(c.dir, name), Identity: identity, Listen: addrs[i], PacketConn: p.udp, Peers: peers,
			Logger: log.With().Str("member", name).Logger(),
		}, monitor.Listeners{HTTP: p.tcp}, false)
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
`, cluster, c.dir, strings.Join(addrs, `", "`), c.certs().of(certs.RoleParticipant, "dev"),
		addrs[0], strings.Join(addrs, ","), strings.ReplaceAll(c.certs().of(certs.RoleAdmin, "dev"), "'", `'\''`))
}
