package member

import (
	"io"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/optdelivery"
)

// Client is a connected sender.
type Client struct {
	Sender optdelivery.Sender
	Claims certs.Claims
}

// Application is what a group replicates. But for Decode and Admit, calls never
// overlap. They must not block, and of the member's methods they may call only
// Reply, Connected, Silence, Group and Version. DefDeliver, Advance and Restore must be
// deterministic, and are repeated after a restart.
//
// On a leader, opt-delivery has the order and the stamps that it will log.
type Application[M any] interface {
	optdelivery.Handler[M]

	// Decode parses a message. It may keep payload.
	Decode(payload []byte) (M, error)
	// Admit may refuse a message on receipt, which ends its sender's session.
	Admit(from Client, body M) error
	// Direct takes a message that is for this member alone. An error ends the
	// sender's session.
	Direct(from Client, payload []byte) error

	// Lead reports that the member has been elected and has caught up, or that
	// this is over. TakeBack follows.
	Lead(leading bool)
	// Advance reports cluster time after each log entry, about once a second
	// when idle. gap marks the entry written by [Recover]: time leaps by years,
	// and messages stamped within the leap may have been def-delivered and lost.
	Advance(now time.Duration, gap bool)

	// Snapshot captures the def-delivered state. WriteTo runs beside later calls.
	Snapshot() io.WriterTo
	// Restore replaces the def-delivered state. TakeBack follows.
	Restore(io.Reader) error
}

// Preceder is implemented by an [Application] that must act on some messages before
// they take effect, and cannot refuse them without cutting their senders off.
type Preceder[M any] interface {
	// Precede is called on a leader as a message arrives, perhaps more than once. A
	// payload that it returns is multicast by the member, and ordered before that
	// message unless the leader had it already. The rules for callbacks apply.
	Precede(body M) (payload []byte)
}

// Batcher is implemented by an [Application] with messages that need not be
// def-delivered at once. Each log entry costs a sync on every member, so a leader lets
// those wait for one that does, for up to 25 ms.
type Batcher interface {
	// MayWait is called on a leader after each OptDeliver, and is about that message.
	MayWait() bool
}
