package network

import "net"

// Tap returns a socket that also calls heard with each direct message that the
// member on it sends, before it is sent. socket must be of a filtered network.
func Tap(socket net.PacketConn, heard func(payload []byte)) net.PacketConn {
	return tapped{socket.(*conn), heard}
}

type tapped struct {
	*conn
	heard func([]byte)
}

func (t tapped) Replied(payload []byte) { t.heard(payload) }
