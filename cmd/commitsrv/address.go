package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"unicode"

	"github.com/optcommit/optcommit/internal/transport"
)

// defaultPort is the UDP port of a member whose address names none.
const defaultPort = "7400"

// dialAddress completes the address of a member, and checks it. It returns the
// completed address even with an error.
func dialAddress(written string) (string, error) {
	addr := withPort(written, defaultPort)
	if err := checkWritten(written, addr); err != nil {
		return addr, err
	}
	return addr, transport.CheckAddress(addr)
}

// bindAddress completes an address to listen on, and checks it. Its host may be
// empty, and its port 0 or the name of a service.
func bindAddress(written, port string) (string, error) {
	addr := withPort(written, port)
	if err := checkWritten(written, addr); err != nil {
		return addr, err
	}
	if _, _, err := net.SplitHostPort(addr); err != nil {
		return addr, transport.CheckAddress(addr)
	}
	return addr, nil
}

// withPort completes a host name or an IP address that has no port.
func withPort(addr, port string) string {
	addr = strings.TrimSpace(addr)
	host := addr
	if strings.HasPrefix(addr, "[") && strings.HasSuffix(addr, "]") {
		host = addr[1 : len(addr)-1]
	}
	if _, err := netip.ParseAddr(host); err == nil || addr != "" && !strings.Contains(addr, ":") {
		return net.JoinHostPort(host, port)
	}
	return addr
}

// checkWritten names the mistakes that would otherwise pass for a host name, and
// end as a failed look-up or as silence. addr is written, with a port.
func checkWritten(written, addr string) error {
	written = strings.TrimSpace(written)
	host, port, _ := net.SplitHostPort(addr)
	_, notIP := netip.ParseAddr(host)
	_, badPort := strconv.ParseUint(port, 10, 16)
	stray := strings.IndexFunc(written, func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_:[]%", r)
	})
	switch {
	case strings.Contains(written, "://"):
		return fmt.Errorf("address %q is not host:port (write it with no scheme and no path)", written)
	case stray >= 0 && strings.ContainsRune(" \t\n;=", rune(written[stray])):
		return fmt.Errorf("address %q is not one host:port (commas separate the items of a list)", written)
	case stray >= 0:
		return fmt.Errorf("address %q has the character %+q, which no host or port has", written, []rune(written[stray:])[0])
	case consistsOf(written, digits):
		return fmt.Errorf("address %q is a port with no host: write HOST:%[1]s, such as 127.0.0.1:%[1]s", written)
	case consistsOf(host, digits+".") && notIP != nil:
		return fmt.Errorf("address %q is not an IP address: want four numbers from 0 to 255, and a colon before a port",
			written)
	case consistsOf(port, digits) && badPort != nil:
		return fmt.Errorf("address %q has a port above 65535", written)
	}
	return nil
}

const digits = "0123456789"

func consistsOf(text, set string) bool { return text != "" && strings.Trim(text, set) == "" }

// explainBind adds the setting and the likely cause to a failure to bind a socket.
// It returns any other error as it is.
func explainBind(setting string, err error) error {
	op, ok := errors.AsType[*net.OpError](err)
	if !ok || op.Op != "listen" {
		return err
	}
	cause := "cannot bind the address"
	_, lookUp := errors.AsType[*net.DNSError](err)
	switch {
	case lookUp:
		cause = "the look-up of a name in the address failed"
	case errors.Is(err, syscall.EADDRINUSE):
		cause = "another process has the port, perhaps this member itself"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		cause = "no interface of this machine has the address"
	case errors.Is(err, syscall.EACCES):
		cause = "a port below 1024 needs privileges"
	}
	return fmt.Errorf("%s: %s: %w", setting, cause, err)
}
