package main

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/cmd/commitsrv/internal/monitor"
	"github.com/optcommit/optcommit/commitserver"
)

// serveCmd runs one member.
type serveCmd struct {
	config     commitserver.Config
	configFile string
	certDir    string
	peers      []string
	http       string
	metrics    metricsFlag
	pprof      bool
	log        logFlags
}

func serveCommand() *cobra.Command {
	c := new(serveCmd)
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run one member of a cluster",
		Long: `Run one member of a cluster, until SIGTERM or Ctrl-C.

Each setting comes from its flag, else its environment variable, else the key of
the same name in the config file.`,
		Example: "  commitsrv serve --name m1 --data-dir data --certs certs/member/m1 " +
			"--peers m1=10.0.0.1,m2=10.0.0.2,m3=10.0.0.3",
		Args: cobra.NoArgs,
		// The warnings wait for the log, whose format may be in the config file.
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return readEnvironment(cmd.Flags()) },
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := c.complete(cmd.Flags()); err != nil {
				printUnknownVariables(cmd)
				return err
			}
			if c.config.Logger, err = c.log.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			c.config.Logger = c.config.Logger.With().Str("member", c.config.Name).Logger()
			logUnknownVariables(cmd, c.config.Logger)
			if err := c.run(cmd.Context()); err != nil {
				c.config.Logger.Error().Err(err).Msg("member failed")
				return errLogged
			}
			return nil
		},
	}
	c.register(cmd.Flags())
	return cmd
}

func (c *serveCmd) run(ctx context.Context) (err error) {
	log := c.config.Logger
	if c.config.Identity, err = loadCredentials(c.certDir); err != nil {
		return err
	}
	if n := len(c.config.Peers); n > 0 && n%2 == 0 {
		log.Warn().Msgf("%d members survive no more failures than %d", n, n-1)
	}
	if name := c.config.PreferredLeader; name != "" && len(c.config.Peers) > 0 && c.config.Peers[name] == "" {
		log.Warn().Msgf("the preferred leader, %s, is not among the peers", name)
	}
	if len(c.config.Peers) == 0 && !c.config.Join && os.Getenv("OPTCOMMIT_MEMBERS") != "" {
		log.Warn().Msg("no peers are set: serve reads OPTCOMMIT_PEERS, and ignores OPTCOMMIT_MEMBERS")
	}
	var listeners monitor.Listeners
	if c.http != "" {
		if listeners.HTTP, err = new(net.ListenConfig).Listen(ctx, "tcp", c.http); err != nil {
			return fmt.Errorf("%w (set http to another address, or to off)", explainBind("http", err))
		}
	}
	if listeners.Metrics, err = c.metrics.listen(ctx); err != nil {
		listeners.Close()
		return err
	}
	m, err := startMember(ctx, c.config, listeners, c.pprof)
	if err != nil {
		return explainBind("listen", err)
	}
	select {
	case <-m.Done():
	case <-ctx.Done():
		log.Info().Msg("stopping")
	}
	if err := m.stop(true); err != nil {
		return err
	}
	log.Info().Msg("stopped")
	return nil
}
