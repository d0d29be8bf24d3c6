// Package textfile reads text as editors really save it.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxBytes keeps a wrong path, such as a device's, from filling the memory.
const maxBytes = 1 << 20

// ErrNotText means that a file is binary.
var ErrNotText = errors.New("this is not text in UTF-8 or UTF-16")

// Read returns a small file's text as UTF-8, with no byte-order mark and with
// "\n" line ends. Its errors name the file.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxBytes+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxBytes {
		return nil, fmt.Errorf("%s is over the limit of 1 MiB", path)
	}
	text, err := decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func decode(raw []byte) ([]byte, error) {
	var fallback transform.Transformer = transform.Nop
	if len(raw) >= 2 && (raw[0] == 0) != (raw[1] == 0) { // UTF-16 with no mark, starting with ASCII
		order := unicode.LittleEndian
		if raw[0] == 0 {
			order = unicode.BigEndian
		}
		fallback = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(fallback), raw)
	if err != nil {
		return nil, fmt.Errorf("decode text: %w", err)
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrNotText
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
}
