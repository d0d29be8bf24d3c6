package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// defaultMetricsPort is the TCP port of a --metrics that names none.
const defaultMetricsPort = "7480"

// metricsFlag is the address of a listener for probes and metrics alone.
type metricsFlag string

func (f *metricsFlag) register(flags *pflag.FlagSet) {
	flags.StringVar((*string)(f), "metrics", "",
		"TCP `address` for health checks and metrics alone, such as :"+defaultMetricsPort+" (default: off)")
	fromEnvironment(flags, "metrics")
}

// address returns "" if the listener is off.
func (f metricsFlag) address() (string, error) {
	switch strings.ToLower(strings.TrimSpace(string(f))) {
	case "", "off", "false":
		return "", nil
	case "on", "true", "yes", "no", "none":
		return "", fmt.Errorf("metrics is %q: want an address such as :%s, or off", string(f), defaultMetricsPort)
	}
	addr, err := bindAddress(string(f), defaultMetricsPort)
	if err != nil {
		return "", fmt.Errorf("metrics: %w", err)
	}
	return addr, nil
}

// listen returns nil if the listener is off.
func (f metricsFlag) listen(ctx context.Context) (net.Listener, error) {
	addr, err := f.address()
	if addr == "" {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	return listener, explainBind("metrics", err)
}

func healthCommand() *cobra.Command {
	var metrics metricsFlag
	var live bool
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Ask the member or resolver on this machine whether it is ready",
		Long: `Ask /readyz, print the answer, and exit with 1 unless it is "ok". This is the
health check of the container image, which has no shell and no curl.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			addr, err := metrics.address()
			if err != nil {
				return err
			} else if timeout <= 0 {
				return fmt.Errorf("--timeout is %v: it must be positive", timeout)
			}
			path := "/readyz"
			if live {
				path = "/livez"
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
			defer cancel()
			if err := checkHealth(ctx, cmp.Or(addr, "127.0.0.1:"+defaultPort), path); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ok")
			return nil
		},
	}
	cmd.Flags().StringVar((*string)(&metrics), "metrics", "",
		"TCP `address` to ask, as in the setting metrics or http (default: 127.0.0.1:"+defaultPort+")")
	fromEnvironment(cmd.Flags(), "metrics")
	cmd.Flags().BoolVar(&live, "live", false, "ask /livez: whether the process works, even with no leader")
	cmd.Flags().DurationVar(&timeout, "timeout", 3*time.Second, "how long to wait for the answer")
	return cmd
}

// checkHealth takes addr as a listener would, so no host means this machine.
func checkHealth(ctx context.Context, addr, path string) error {
	if host, port, _ := net.SplitHostPort(addr); host == "" || net.ParseIP(host).IsUnspecified() {
		addr = net.JoinHostPort("127.0.0.1", port)
	}
	target := url.URL{Scheme: "http", Host: addr, Path: path}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return err
	}
	// A transport of its own uses no proxy, and follows no redirect.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return fmt.Errorf("no answer from %s: %w", &target, err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, 1024))
	switch text := strings.TrimSpace(string(body)); {
	case err != nil:
		return fmt.Errorf("no answer from %s: %w", &target, err)
	case response.StatusCode == http.StatusServiceUnavailable:
		return errors.New("not healthy: " + text)
	case response.StatusCode != http.StatusOK || text != "ok":
		return fmt.Errorf("%s does not answer as commitsrv does (status %d)", &target, response.StatusCode)
	}
	return nil
}
