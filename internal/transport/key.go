package transport

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/optcommit/optcommit/internal/wire"
)

// Key is the SHA-256 of a certificate's public key. A digest of the whole certificate
// would not do: anyone can rewrite an ECDSA signature, and it stays valid.
type Key [sha256.Size]byte

// KeyOf returns a certificate's key.
func KeyOf(c *x509.Certificate) Key { return sha256.Sum256(c.RawSubjectPublicKeyInfo) }

func (k Key) String() string { return hex.EncodeToString(k[:]) }

// ParseKey reads what String wrote, in either case, and with spaces around it or colons in it.
func ParseKey(text string) (Key, error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(strings.TrimSpace(text), ":", ""))
	if err != nil || len(raw) != len(Key{}) {
		return Key{}, fmt.Errorf("%.100q is not a key: one has %d hexadecimal digits", text, 2*len(Key{}))
	}
	return Key(raw), nil
}

// revokedError is a refusal that a peer of any release understands.
type revokedError struct{ key Key }

func (e revokedError) Error() string { return e.Unwrap().Error() }

func (e revokedError) Unwrap() error {
	return Refuse(wire.Code_CODE_FORBIDDEN, "the certificate with key %s is revoked", e.key)
}

// Revoke ends the connections whose peers have one of the keys, and refuses such peers
// from now on.
func (e *Endpoint) Revoke(keys []Key) {
	for _, c := range e.noteRevoked(keys) {
		c.Close(revokedError{c.Key})
	}
}

func (e *Endpoint) noteRevoked(keys []Key) (open []*Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, k := range keys {
		e.revoked[k] = true
	}
	for c := range e.conns {
		if e.revoked[c.Key] {
			delete(e.conns, c)
			open = append(open, c)
		}
	}
	return open
}

// Revoked reports whether the endpoint refuses a key.
func (e *Endpoint) Revoked(k Key) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.revoked[k]
}

// Key returns the one that the endpoint shows on its next connection.
func (e *Endpoint) Key() Key { return KeyOf(e.identity.TLSConfig().Certificates[0].Leaf) }
