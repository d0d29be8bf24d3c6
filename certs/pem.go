package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/base/textfile"
)

// pemFile is the text of one file. Its path is for errors, each of which starts
// with the file that must be changed.
type pemFile struct {
	path string
	text []byte
}

func readPEM(path string) (pemFile, error) {
	text, err := textfile.Read(path)
	switch {
	case errors.Is(err, textfile.ErrNotText):
		err = fmt.Errorf("%w (convert DER or PKCS #12 to PEM)", err)
	case err != nil, bytes.Contains(text, []byte("-----BEGIN ")):
	case bytes.HasPrefix(bytes.TrimSpace(text), []byte("LS0tLS1CRUdJT")): // "-----BEGIN" in base64
		err = fmt.Errorf("%s is PEM inside base64, as in a Kubernetes manifest: decode it with \"base64 -d\"", path)
	default:
		err = fmt.Errorf("%s is empty, or not in PEM", path)
	}
	return pemFile{path, text}, err
}

func (f pemFile) equal(other pemFile) bool { return bytes.Equal(f.text, other.text) }

func (f pemFile) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", f.path, fmt.Errorf(format, args...))
}

// trimmed is the text without the indentation that PEM picks up when it is pasted.
func (f pemFile) trimmed() (out []byte) {
	for line := range bytes.Lines(f.text) {
		out = append(append(out, bytes.TrimSpace(line)...), '\n')
	}
	return out
}

func (f pemFile) blocks() (all []*pem.Block) {
	for block, rest := pem.Decode(f.trimmed()); block != nil; block, rest = pem.Decode(rest) {
		all = append(all, block)
	}
	return all
}

// checkBlocks fails if a block begins and cannot be read. The standard library
// skips such a block, and then complains of the next one.
func (f pemFile) checkBlocks() error {
	if bytes.Count(f.text, []byte("-----BEGIN ")) > len(f.blocks()) {
		return f.errorf("a PEM block is damaged: it is cut short, or has lost its line breaks, or has stray characters")
	}
	return nil
}

// lacks says what the file holds in place of what it should.
func (f pemFile) lacks(what string) error {
	if err := f.checkBlocks(); err != nil {
		return err
	}
	var kinds []string
	for _, block := range f.blocks() {
		kinds = append(kinds, block.Type)
	}
	return f.errorf("it holds no %s, only %.80q", what, slices.Compact(kinds))
}

// certificates returns those that can be read, and fails if there is none.
func (f pemFile) certificates() (all []*x509.Certificate, err error) {
	for _, block := range f.blocks() {
		if block.Type != "CERTIFICATE" {
			continue
		}
		if cert, bad := x509.ParseCertificate(block.Bytes); bad == nil {
			all = append(all, cert)
		} else {
			err = f.errorf("the certificate cannot be read: %w", bad)
		}
	}
	if all != nil {
		return all, nil
	} else if err != nil {
		return nil, err
	}
	return nil, f.lacks("PEM certificate")
}

// checkKey fails unless the file holds a private key that TLS can read.
func (f pemFile) checkKey() error {
	blocks := f.blocks()
	i := slices.IndexFunc(blocks, func(b *pem.Block) bool { return strings.HasSuffix(b.Type, "PRIVATE KEY") })
	if i < 0 {
		return f.lacks("private key")
	}
	key := blocks[i]
	if strings.Contains(key.Type+key.Headers["Proc-Type"], "ENCRYPTED") {
		return f.errorf("the key is encrypted: remove its passphrase with \"openssl pkey\"")
	}
	_, notPKCS8 := x509.ParsePKCS8PrivateKey(key.Bytes)
	_, notRSA := x509.ParsePKCS1PrivateKey(key.Bytes)
	_, notEC := x509.ParseECPrivateKey(key.Bytes)
	if notPKCS8 != nil && notRSA != nil && notEC != nil {
		return f.errorf("the %.40q cannot be read: want an RSA, ECDSA or Ed25519 key in PKCS #8, PKCS #1 or SEC 1", key.Type)
	}
	return nil
}

// keyPair is tls.X509KeyPair with errors that name the file and the cause.
func keyPair(cert, key pemFile) (tls.Certificate, error) {
	pair, failure := tls.X509KeyPair(cert.trimmed(), key.trimmed())
	if failure == nil {
		return pair, nil
	}
	listed, err := cert.certificates()
	if err = errors.Join(err, key.checkKey()); err != nil {
		return pair, err
	}
	if err := cert.checkBlocks(); err != nil {
		return pair, err
	}
	for i, c := range listed[1:] {
		alone := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})
		if _, err := tls.X509KeyPair(alone, key.trimmed()); err == nil {
			return pair, cert.errorf("the certificates are in the wrong order: the one for %s is number %d, and must be first",
				key.path, i+2)
		}
	}
	return pair, key.errorf("the key does not match the certificate in %s: %w", cert.path, failure)
}
