// Package replica is the shell around the reference designs that keep several copies
// of the data. A design supplies a [Replica], which puts transactions in order. The
// rest is the same for all:
//
//   - A [Txn] is a deterministic procedure, so equal orders give equal copies.
//   - [Data] is one copy and the design's log, with the kv store's group commit.
//   - A [Mesh] gives links to other sites, over QUIC under mutual TLS.
//   - An [Initiator] hands each client's transactions to one replica.
//
// A client learns what its transaction read only from the reply, which can be lost.
// So each copy also keeps a journal of its commits, from which the audit completes
// the history.
package replica

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
)

// Config describes one site.
type Config struct {
	Self int
	// Addresses has one for every site: those of the Replicas, and then the initiators'.
	Addresses []string
	Replicas  int
	Conn      net.PacketConn  // the site takes it over
	Identity  *certs.Identity // with the member role
	Data      *Data           // nil at an initiator; it outlives the replica
	Dir       string          // for any other files of the site; it need not exist yet
	Silence   time.Duration   // after which a peer is suspected
	Meter     *measure.Meter
	Logger    zerolog.Logger
}

// ErrRefused means that a replica has not taken a transaction, which therefore never commits.
var ErrRefused = errors.New("the replica takes no transactions now")

// Replica is a [Site] that takes transactions from an [Initiator].
type Replica interface {
	Site
	// Submit waits until t has committed, and returns [Effects.Saw]. After any error
	// but [ErrRefused], t may still commit.
	Submit(ctx context.Context, t Txn) (saw []string, err error)
}

// Site is a running replica of some design.
type Site interface {
	// Ready waits until the replica can commit.
	Ready(ctx context.Context) error
	Status() Status
	// Done is closed when the replica has stopped, and Err then says why.
	Done() <-chan struct{}
	Err() error
	Close() error
}

// Status is what faults and the audit need to know of a replica.
type Status struct {
	Leading bool   // true at one replica of a group that is at rest
	Term    uint64 // rises when the group reorganises
	Pending int    // transactions that it knows of, and that may yet commit here
}
