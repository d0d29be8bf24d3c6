package participantlib

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/sender"
)

// Config says how to reach a cluster. Members and a certificate are required.
type Config struct {
	// Members holds the address of at least one member. The others are learnt.
	Members []string
	// CertDir holds ca.crt, tls.crt and tls.key, unless Identity is set.
	CertDir  string
	Identity *certs.Identity

	// Timeout is the time from Begin within which a transaction must commit. It
	// is also how long an initiator that hangs can keep locks.
	// Default: 10 s; at most [MaxTimeout]. [TxOptions] can set it for one transaction.
	Timeout time.Duration
	// MaxInFlight is the number of transactions past which Begin waits. Join
	// refuses past four times as many. Default: 4,096.
	MaxInFlight int

	// Observe is called as each transaction begun by this client ends, on the
	// caller's goroutine.
	Observe func(Event)
	// Tracer, if set, is told of each attempt, prepare and wait for an outcome.
	Tracer Tracer
	// Logger's zero value logs nothing. But if the system caps UDP buffers,
	// quic-go says so once through package log, unless the environment has
	// QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING=true.
	Logger zerolog.Logger
	// Slog, if set, gets the log in place of Logger.
	Slog *slog.Logger
	// PacketConn replaces the client's own UDP socket. The client closes it.
	PacketConn net.PacketConn
}

// Event describes one finished attempt at a transaction, for metrics.
type Event struct {
	ID       ID
	Err      error // nil for a commit; an *AbortError or *UnknownError otherwise
	Branches int
	Elapsed  time.Duration // since Begin
	Deciding time.Duration // of that, the time in Commit
}

// Client is a process's connection to a cluster. It is safe for concurrent use.
type Client struct {
	config  Config
	sender  *sender.Sender
	cluster uint64
	process txn.Process
	slots   chan struct{} // one is taken for each transaction begun here
	rig     rig           // nil but in a test

	ctx      context.Context // ends at Close
	stop     context.CancelFunc
	swept    chan struct{} // closed when sweep has returned
	rejoined wait.Signal
	sweepDue wait.Signal
	closing  sync.Once
	warnings zerolog.Logger // sampled, for what each transaction could cause

	mu           sync.Mutex
	txns         map[txn.ID]*state       // each has a branch or a watcher
	aborted      map[txn.ID]Reason       // heard or requested; kept until the deadline, to refuse late work
	participants map[string]*participant // from the start of Register to the end of Close
	initiators   map[uint64]*presence    // those that the last sweep asked about
	sweepAsleep  bool                    // txns and aborted are empty, and sweep waits for sweepDue
	lastSent     uint64                  // the number of the last message offered
	lastStarted  time.Duration           // the age last given to a new transaction
}

// Connect returns once a member of the cluster has answered. It keeps trying
// until ctx ends; after that, the client reconnects by itself.
func Connect(ctx context.Context, config Config) (*Client, error) {
	if config.Slog != nil {
		config.Logger = viaSlog(config.Slog)
	}
	c := &Client{
		swept: make(chan struct{}), rejoined: wait.NewSignal(), sweepDue: wait.NewSignal(),
		warnings: sampled(config.Logger),
		txns:     map[txn.ID]*state{}, aborted: map[txn.ID]Reason{}, participants: map[string]*participant{},
	}
	c.rig = config.takeRig()
	var err error
	if c.config, err = config.complete(); err != nil {
		if config.PacketConn != nil {
			_ = config.PacketConn.Close()
		}
		return nil, err
	}
	c.slots = make(chan struct{}, c.config.MaxInFlight)
	s, err := sender.Connect(ctx, sender.Config{
		Members: config.Members, Identity: c.config.Identity, PacketConn: config.PacketConn, Logger: config.Logger,
		Receive: c.receive, Rejoined: c.rejoined.Raise,
	})
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sender, c.cluster, c.process = s, s.Group(), txn.Process(s.ID())
	c.ctx, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	go c.sweep()
	return c, nil
}

func (c Config) complete() (_ Config, err error) {
	c.Timeout, c.MaxInFlight = cmp.Or(c.Timeout, 10*time.Second), cmp.Or(c.MaxInFlight, 4096)
	switch {
	case checkTimeout(c.Timeout) != nil:
		err = checkTimeout(c.Timeout)
	case c.MaxInFlight < 0 || c.MaxInFlight > 1<<20:
		err = fmt.Errorf("MaxInFlight %d is outside its limits, 1 to %d", c.MaxInFlight, 1<<20)
	case (c.Identity == nil) == (c.CertDir == ""):
		err = errors.New("set one of CertDir and Identity")
	case c.Identity == nil:
		c.Identity, err = certs.Load(c.CertDir)
	}
	return c, err
}

func checkTimeout(timeout time.Duration) error {
	if timeout < 10*time.Millisecond || timeout > MaxTimeout {
		return fmt.Errorf("timeout %v is outside its limits, 10ms to %v", timeout, MaxTimeout)
	}
	return nil
}

func sampled(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 3, Period: 10 * time.Second})
}

// Close closes the participants and the connection. Prepared branches stay in
// their stores, for recovery; calls that await an outcome return ErrUnknown.
func (c *Client) Close() error {
	c.closing.Do(func() {
		c.awaitVoted(nil)
		c.mu.Lock()
		c.stop()
		participants := slices.Collect(maps.Values(c.participants))
		c.mu.Unlock()
		for _, p := range participants {
			p.close()
		}
		<-c.swept

		// Parting aborts and acknowledgements spare others a timeout.
		ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
		defer cancel()
		c.mu.Lock()
		last := c.lastSent
		c.mu.Unlock()
		_ = c.sender.Wait(ctx, last)
		_ = c.sender.Close()
	})
	return nil
}

// ended makes Send give up rather than wait for room.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// offer multicasts a command unless the sender's window is full. It is for those
// that a timeout stands in for. It needs c.mu.
func (c *Client) offer(command *txn.Command) (sent bool) {
	seq, err := c.sender.Send(ended, command.Encode())
	if err == nil {
		c.lastSent = seq
	}
	return err == nil
}

// deliver multicasts a command, and waits for its def-delivery.
func (c *Client) deliver(ctx context.Context, command *txn.Command) error {
	seq, err := c.sender.Send(ctx, command.Encode())
	if err != nil {
		return err
	}
	return c.sender.Wait(ctx, seq)
}
