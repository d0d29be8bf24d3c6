package certs_test

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/certs"
)

func block(kind string, der []byte, headers map[string]string) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der, Headers: headers}))
}

func (f *foreign) certText() string { return block("CERTIFICATE", f.cert.Raw, nil) }

func (f *foreign) keyText() string {
	return block("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(f.key)), nil)
}

func writeFiles(t *testing.T, dir string, files map[string]string) {
	for name, text := range files {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
}

func TestAMistakeInAFileNamesThatFileAndTheCause(t *testing.T) {
	root := (*foreign)(nil).authority()
	middle := root.authority()
	leaf := middle.leaf(clientOnly, "optcommit://admin/ops")
	chain, opaque := leaf.certText()+middle.certText(), []byte("ciphertext")
	legacy := map[string]string{"Proc-Type": "4,ENCRYPTED", "DEK-Info": "AES-256-CBC,00"}
	for _, row := range [][3]string{ // file, text, cause
		{"tls.key", block("ENCRYPTED PRIVATE KEY", opaque, nil), "the key is encrypted"},
		{"tls.key", block("EC PRIVATE KEY", opaque, legacy), "the key is encrypted"},
		{"tls.key", block("OPENSSH PRIVATE KEY", opaque, nil), `"OPENSSH PRIVATE KEY" cannot be read`},
		{"tls.key", block("PUBLIC KEY", opaque, nil), `no private key, only ["PUBLIC KEY"]`},
		{"tls.key", chain, `no private key, only ["CERTIFICATE"]`},
		{"tls.key", leaf.keyText()[:100], "cut short"},
		{"tls.key", strings.ReplaceAll(leaf.keyText(), "\n", `\n`), "lost its line breaks"},
		{"tls.key", root.keyText(), "does not match the certificate"},
		{"tls.crt", middle.certText() + leaf.certText(), "wrong order"},
		{"tls.crt", root.certText() + middle.certText() + leaf.certText(), "is number 3, and must be first"},
		{"tls.crt", leaf.certText(), "an intermediate certificate is missing"},
		{"tls.crt", chain[:len(chain)-50], "cut short"},
		{"tls.crt", strings.Replace(chain, "\n", "\n>", 1), "stray characters"},
		{"tls.crt", block("CERTIFICATE REQUEST", opaque, nil), `only ["CERTIFICATE REQUEST"]`},
		{"tls.crt", block("CERTIFICATE", opaque, nil), "the certificate cannot be read"},
		{"tls.crt", string(leaf.cert.Raw), "convert DER"},
		{"tls.crt", base64.StdEncoding.EncodeToString([]byte(chain)), "base64 -d"},
		{"ca.crt", root.keyText(), `no PEM certificate, only ["PRIVATE KEY"]`},
		{"ca.crt", root.leaf(clientOnly).certText(), "is not an authority"},
	} {
		dir := t.TempDir()
		writeFiles(t, dir, map[string]string{"ca.crt": root.certText(), "tls.crt": chain, "tls.key": leaf.keyText()})
		must(certs.Load(dir))
		writeFiles(t, dir, map[string]string{row[0]: row[1]})
		_, err := certs.Load(dir)
		wantError(t, err, row[2])
		if _, first, _ := strings.Cut(err.Error(), dir); !strings.HasPrefix(first[1:], row[0]) {
			t.Errorf("%v: want %s named first", err, row[0])
		}
	}
}

func TestAMistakeInTheAuthorityIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root, dir := (*foreign)(nil).authority(), t.TempDir()
		writeFiles(t, dir, map[string]string{"ca.crt": root.certText(), "ca.key": block("ENCRYPTED PRIVATE KEY", nil, nil)})
		_, err := certs.LoadAuthority(dir)
		wantError(t, err, "ca.key: the key is encrypted")

		writeFiles(t, dir, map[string]string{
			"ca.crt": root.authority().certText() + root.certText(), "ca.key": root.keyText(),
		})
		_, err = certs.LoadAuthority(dir)
		wantError(t, err, "ca.crt: the certificates are in the wrong order")

		time.Sleep(2 * time.Hour)
		_, err = load(t, root, root.leaf(clientOnly, "optcommit://admin/ops"))
		wantError(t, err, "ca.crt: the authority has expired")
	})
}
