// Package private holds what participantlib shares with its own packages only.
package private

import "net"

// GivenKey is the context key of the *participantlib.Tx of the innermost NewContext. It
// overlooks that of Run. The first release knew no other, and txhttp.Transport still sends
// only this one.
type GivenKey struct{}

// RiggedConn, as a client's PacketConn, ties that client to a cluster of txtest. Rig
// implements participantlib's interface of that name.
type RiggedConn struct {
	net.PacketConn
	Rig any
}
