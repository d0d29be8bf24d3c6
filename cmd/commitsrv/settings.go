package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/core/decide"
)

func (c *serveCmd) register(flags *pflag.FlagSet) {
	flags.SortFlags = false
	flags.StringVar(&c.configFile, "config", "", "TOML `file` whose keys are the names of these flags")
	flags.StringVar(&c.config.Name, "name", "", "this member's `name`, as in its certificate")
	flags.StringVar(&c.config.Dir, "data-dir", "", "`directory` for the log and snapshots")
	flags.StringVar(&c.certDir, "certs", "", "`directory` that holds this member's ca.crt, tls.crt and tls.key")
	flags.StringSliceVar(&c.peers, "peers", nil,
		"the founding `members`, this one included, as NAME=HOST[:PORT],...; none founds a cluster of one")
	flags.BoolVar(&c.config.Join, "join", false,
		`with an empty data directory, create no cluster, and wait for "commitsrv member add"`)
	flags.StringVar(&c.config.Advertise, "advertise", "",
		"`address` at which others reach this member (default: its entry in --peers, or --listen)")
	flags.StringVar(&c.config.Listen, "listen", "",
		"UDP `address` to bind (default: the advertised port on all interfaces, or 127.0.0.1:"+defaultPort+")")
	flags.StringVar(&c.http, "http", "",
		"TCP `address` for health checks, metrics and the status page, or off "+
			"(default: loopback, with the UDP port's number)")
	flags.BoolVar(&c.pprof, "pprof", false, "serve /debug/pprof/ too")
	flags.StringVar(&c.config.PreferredLeader, "preferred-leader", "",
		"`name` of the member that should lead whenever it is healthy")
	flags.DurationVar(&c.config.ElectionTimeout, "election-timeout", 200*time.Millisecond,
		"silence after which a follower starts an election")
	flags.DurationVar(&c.config.VoteTimeout, "vote-timeout", 2*time.Second, "how long the leader waits for a missing vote")
	flags.DurationVar(&c.config.Retention, "retention", decide.DefaultRetention,
		"how long after its deadline a commit can be asked about")
	flags.IntVar(&c.config.MaxRetained, "max-retained", decide.DefaultMaxRetained,
		"remembered commits past which retention shrinks to about 1s, for all clients; "+
			"a commit is always kept until its deadline, so this is no hard limit")
	flags.VisitAll(func(f *pflag.Flag) { fromEnvironment(flags, f.Name) })
	c.metrics.register(flags)
	c.log.register(flags, "info")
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
	if missing != nil && c.configFile != "" {
		return fmt.Errorf("set %s: neither %s, the environment nor a flag does", strings.Join(missing, ", "), c.configFile)
	} else if missing != nil {
		return fmt.Errorf("set %s, by flag or in the config file (\"commitsrv dev\" needs no set-up)",
			strings.Join(missing, ", "))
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
		name = strings.TrimSpace(name)
		addr, err := dialAddress(addr)
		switch {
		case strings.TrimSpace(item) == "":
		case addr == "":
			return nil, fmt.Errorf("peers: %q is not NAME=HOST[:PORT]", item)
		case peers[name] != "":
			return nil, fmt.Errorf("peers: %s is listed twice", name)
		case err != nil:
			return nil, fmt.Errorf("peers: %w", err)
		default:
			peers[name] = addr
		}
	}
	return peers, nil
}

func (c *serveCmd) completeAddresses() (err error) {
	if c.config.Advertise = strings.TrimSpace(c.config.Advertise); c.config.Advertise != "" {
		if c.config.Advertise, err = dialAddress(c.config.Advertise); err != nil {
			return fmt.Errorf("advertise: %w", err)
		}
	}
	advertised := cmp.Or(c.config.Advertise, c.config.Peers[c.config.Name])
	if advertised == "" && c.config.Listen == "" && c.config.Join {
		return errors.New("join needs advertise: the address at which the cluster will reach this member")
	}
	advertised = cmp.Or(advertised, "127.0.0.1:"+defaultPort)
	host, port, _ := net.SplitHostPort(advertised)
	if host != "localhost" && !net.ParseIP(host).IsLoopback() {
		host = "" // the advertised address may be that of a NAT
	}
	if c.config.Listen, err = bindAddress(cmp.Or(c.config.Listen, net.JoinHostPort(host, port)), port); err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	if host, port, _ = net.SplitHostPort(c.config.Listen); !net.ParseIP(host).IsLoopback() {
		host = "127.0.0.1"
	}
	switch strings.ToLower(strings.TrimSpace(c.http)) {
	case "off", "false":
		c.http = ""
	case "on", "true", "yes", "no", "none":
		return fmt.Errorf("http is %q: want an address, or off; it is on by default", c.http)
	default:
		if c.http, err = bindAddress(cmp.Or(c.http, host), port); err != nil {
			return fmt.Errorf("http: %w", err)
		}
	}
	if c.pprof && c.http == "" {
		return errors.New("pprof needs http, which is off")
	}
	_, err = c.metrics.address()
	return err
}
