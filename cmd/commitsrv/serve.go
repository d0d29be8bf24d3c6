package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/monitor"
	"github.com/optcommit/optcommit/internal/names"
)

// handOverLimit bounds a shutdown whose successor does not take over.
const handOverLimit = 5 * time.Second

// serveCmd runs one member.
type serveCmd struct {
	config     commitserver.Config
	configFile string
	certDir    string
	peers      []string
	http       string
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
		Example: "  commitsrv serve --name m1 --data-dir data --certs certs/member/m1 --peers m1=10.0.0.1,m2=10.0.0.2,m3=10.0.0.3",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := c.complete(cmd.Flags()); err != nil {
				return err
			}
			if c.config.Logger, err = c.log.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			c.config.Logger = c.config.Logger.With().Str("member", c.config.Name).Logger()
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

func (c *serveCmd) register(flags *pflag.FlagSet) {
	flags.SortFlags = false
	flags.StringVar(&c.configFile, "config", "", "TOML `file` whose keys are the names of these flags")
	flags.StringVar(&c.config.Name, "name", "", "this member's `name`, as in its certificate")
	flags.StringVar(&c.config.Dir, "data-dir", "", "`directory` for the log and snapshots")
	flags.StringVar(&c.certDir, "certs", "", "`directory` that holds ca.crt, tls.crt and tls.key")
	flags.StringSliceVar(&c.peers, "peers", nil, "the founding `members`, this one included, as NAME=HOST[:PORT],...; none founds a cluster of one")
	flags.BoolVar(&c.config.Join, "join", false, `found nothing, and wait for "commitsrv member add"`)
	flags.StringVar(&c.config.Advertise, "advertise", "", "`address` at which others reach this member (default: its entry in --peers, or --listen)")
	flags.StringVar(&c.config.Listen, "listen", "", "UDP `address` to bind (default: the advertised port on all interfaces, or 127.0.0.1:"+defaultPort+")")
	flags.StringVar(&c.http, "http", "", "TCP `address` for health checks, metrics and the status page, or off (default: 127.0.0.1, with the UDP port's number)")
	flags.BoolVar(&c.pprof, "pprof", false, "serve /debug/pprof/ too")
	flags.StringVar(&c.config.PreferredLeader, "preferred-leader", "", "`name` of the member that should lead whenever it is healthy")
	flags.DurationVar(&c.config.ElectionTimeout, "election-timeout", 200*time.Millisecond, "silence after which a follower stands for election")
	flags.DurationVar(&c.config.VoteTimeout, "vote-timeout", 2*time.Second, "how long the leader waits for a missing vote")
	flags.DurationVar(&c.config.Retention, "retention", decide.DefaultRetention, "how long after its deadline a commit can be asked about")
	flags.IntVar(&c.config.MaxRetained, "max-retained", decide.DefaultMaxRetained, "outcomes past which retention is shortened")
	flags.VisitAll(func(f *pflag.Flag) { fromEnvironment(flags, f.Name) })
	c.log.register(flags)
}

// complete reads the config file, checks the settings and derives the addresses.
func (c *serveCmd) complete(flags *pflag.FlagSet) (err error) {
	if c.configFile != "" {
		if err := readConfig(c.configFile, flags, "data-dir", "certs"); err != nil {
			return err
		}
	}
	var missing []string
	for _, name := range []string{"name", "data-dir", "certs"} {
		if flags.Lookup(name).Value.String() == "" {
			missing = append(missing, name)
		}
	}
	if missing != nil {
		return fmt.Errorf("set %s, by flag or in the config file (\"commitsrv dev\" needs no set-up)", strings.Join(missing, ", "))
	}
	for _, name := range []string{"election-timeout", "vote-timeout", "retention"} {
		if d, _ := flags.GetDuration(name); d <= 0 {
			return fmt.Errorf("%s is %v: it must be positive", name, d)
		}
	}
	if n := c.config.MaxRetained; n <= 0 {
		return fmt.Errorf("max-retained is %d: it must be positive", n)
	}
	if name := c.config.PreferredLeader; name != "" {
		if err := names.Check(name); err != nil {
			return fmt.Errorf("preferred-leader: %w", err)
		}
	}
	if c.config.Peers, err = parsePeers(c.peers); err != nil {
		return err
	}
	return c.completeAddresses()
}

func parsePeers(list []string) (map[string]string, error) {
	peers := map[string]string{}
	for _, item := range list {
		name, addr, _ := strings.Cut(item, "=")
		name, addr = strings.TrimSpace(name), withPort(addr, defaultPort)
		switch {
		case strings.TrimSpace(item) == "":
		case addr == "":
			return nil, fmt.Errorf("peers: %q is not NAME=HOST[:PORT]", item)
		case peers[name] != "":
			return nil, fmt.Errorf("peers: %s is listed twice", name)
		default:
			peers[name] = addr
		}
	}
	return peers, nil
}

func (c *serveCmd) completeAddresses() error {
	c.config.Advertise = withPort(c.config.Advertise, defaultPort)
	advertised := cmp.Or(c.config.Advertise, c.config.Peers[c.config.Name])
	if advertised == "" && c.config.Listen == "" && c.config.Join {
		return errors.New("join needs advertise: the address at which the cluster will reach this member")
	}
	host, port, err := net.SplitHostPort(cmp.Or(advertised, "127.0.0.1:"+defaultPort))
	if err != nil {
		return fmt.Errorf("advertised %w", err)
	}
	if host != "localhost" && !net.ParseIP(host).IsLoopback() {
		host = "" // the advertised address may be that of a NAT
	}
	c.config.Listen = withPort(cmp.Or(c.config.Listen, net.JoinHostPort(host, port)), port)
	if _, port, err = net.SplitHostPort(c.config.Listen); err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	if strings.EqualFold(c.http, "off") || c.http == "false" {
		c.http = ""
	} else {
		c.http = withPort(cmp.Or(c.http, "127.0.0.1"), port)
	}
	if c.pprof && c.http == "" {
		return errors.New("pprof needs http, which is off")
	}
	return nil
}

func (c *serveCmd) run(ctx context.Context) (err error) {
	log := c.config.Logger
	if c.config.Identity, err = certs.Load(c.certDir); err != nil {
		return err
	}
	if n := len(c.config.Peers); n > 0 && n%2 == 0 {
		log.Warn().Msgf("%d members survive no more failures than %d", n, n-1)
	}
	if name := c.config.PreferredLeader; name != "" && len(c.config.Peers) > 0 && c.config.Peers[name] == "" {
		log.Warn().Msgf("the preferred leader, %s, is not among the peers", name)
	}
	m, err := startMember(ctx, c.config, c.http, c.pprof)
	if err != nil {
		return err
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

// runningMember is a server with its HTTP side and its watch on the certificate.
type runningMember struct {
	*commitserver.Server
	monitor *monitor.Monitor // nil without HTTP
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

func startMember(ctx context.Context, config commitserver.Config, httpAddr string, pprof bool) (*runningMember, error) {
	server, err := commitserver.Start(ctx, config)
	if err != nil {
		return nil, err
	}
	m := &runningMember{Server: server}
	started := config.Logger.Info().Str("version", version()).Str("listen", config.Listen).Str("data_dir", config.Dir)
	if httpAddr != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", httpAddr)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("http: %w", err), server.Close())
		}
		m.monitor = monitor.Start(listener, monitor.Config{Member: server, Identity: config.Identity, Version: version(), Pprof: pprof, Logger: config.Logger})
		started = started.Str("http", "http://"+listener.Addr().String())
	}
	started.Msg("member started")
	ctx, m.cancel = context.WithCancel(ctx)
	m.workers.Go(func() { watchCertificate(ctx, config.Identity, config.Logger) })
	m.workers.Go(func() {
		if server.Ready(ctx) == nil {
			status := server.Status()
			config.Logger.Info().Str("cluster", fmt.Sprintf("%016x", status.Group)).Str("leader", status.Leader).Msg("member ready")
		}
	})
	return m, nil
}

// stop returns the failure that stopped the server first, if there was one.
func (m *runningMember) stop(handOver bool) error {
	m.cancel()
	defer m.workers.Wait()
	if m.monitor != nil {
		m.monitor.Drain()
		defer m.monitor.Close()
	}
	if !handOver || m.Err() != nil {
		return m.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), handOverLimit)
	defer cancel()
	return m.Shutdown(ctx)
}
