package transport

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/quic-go/quic-go"

	"github.com/optcommit/optcommit/internal/wire"
)

// Refusal is a peer's no, or one's own to a peer.
type Refusal struct {
	Code   wire.Code
	Reason string
}

func (r *Refusal) Error() string { return "refused: " + r.Reason }

// Refuse returns a *Refusal.
func Refuse(code wire.Code, format string, args ...any) error {
	return &Refusal{code, fmt.Sprintf(format, args...)}
}

// RefusalFor returns a *Refusal with the text of err, and the code that fits it.
func RefusalFor(err error, otherwise wire.Code) error {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return r
	}
	code := otherwise
	switch {
	case errors.Is(err, wire.ErrNewer):
		code = wire.Code_CODE_VERSION
	case errors.Is(err, wire.ErrLimit):
		code = wire.Code_CODE_LIMIT
	case errors.Is(err, wire.ErrMalformed):
		code = wire.Code_CODE_MALFORMED
	}
	return &Refusal{code, err.Error()}
}

// Lasting reports whether trying the same again would be refused again.
func Lasting(err error) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && r.Code != wire.Code_CODE_NOT_READY
}

// Named reports whether err names a cause that a person can act on, as mere
// silence does not.
func Named(err error) bool {
	_, lookUp := errors.AsType[*LookUpError](err)
	return lookUp || Lasting(err)
}

// explain turns the errors by which QUIC carries a refusal into a *Refusal.
func explain(err error) error {
	if app, ok := errors.AsType[*quic.ApplicationError](err); ok && app.ErrorCode != 0 {
		return &Refusal{wire.Code(app.ErrorCode), app.ErrorMessage}
	}
	if t, ok := errors.AsType[*quic.TransportError](err); ok && t.ErrorCode.IsCryptoError() {
		return Refuse(wire.Code_CODE_FORBIDDEN,
			"certificate not accepted (check the authority, and both machines' clocks): %v", t)
	}
	return err
}

// certificateRequired is a TLS alert. A caller shows no certificate if its own is from
// none of the authorities that the member names.
const certificateRequired quic.TransportErrorCode = 0x100 + 116

// Reasons lists what [Reason] can return.
func Reasons() []string {
	return []string{
		"revoked", "expired", "unknown_authority", "handshake",
		"forbidden", "version", "other_cluster", "other_member", "limit", "malformed",
	}
}

// Reason returns a short label for why a caller was refused.
func Reason(err error) string {
	if _, ok := errors.AsType[revokedError](err); ok {
		return "revoked"
	} else if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "unknown_authority"
	} else if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		return "expired"
	} else if t, ok := errors.AsType[*quic.TransportError](err); ok && t.ErrorCode == certificateRequired {
		return "unknown_authority"
	} else if ok {
		return "handshake"
	}
	r, ok := errors.AsType[*Refusal](err)
	if !ok {
		return "malformed"
	}
	switch r.Code {
	case wire.Code_CODE_FORBIDDEN:
		return "forbidden"
	case wire.Code_CODE_VERSION:
		return "version"
	case wire.Code_CODE_OTHER_GROUP:
		return "other_cluster"
	case wire.Code_CODE_OTHER_MEMBER:
		return "other_member"
	case wire.Code_CODE_LIMIT:
		return "limit"
	default:
		return "malformed"
	}
}
