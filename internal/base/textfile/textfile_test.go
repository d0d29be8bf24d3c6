package textfile

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

func wide(order binary.AppendByteOrder, text string) (raw []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return raw
}

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	// U+010D has a carriage return's byte in UTF-16, and U+1D11E takes two units.
	const want, windows, mark = "a = \"č𝄞\"\n\nb = 1\n", "a = \"č𝄞\"\r\n\r\nb = 1\r\n", "\ufeff"
	for name, raw := range map[string][]byte{
		"clean":             []byte(want),
		"CRLF":              []byte(windows),
		"CR":                []byte("a = \"č𝄞\"\r\rb = 1\r"),
		"BOM":               []byte(mark + windows),
		"UTF-16LE":          wide(binary.LittleEndian, mark+windows),
		"UTF-16BE":          wide(binary.BigEndian, mark+windows),
		"UTF-16LE, no mark": wide(binary.LittleEndian, want),
		"UTF-16BE, no mark": wide(binary.BigEndian, want),
	} {
		if got, err := decode(raw); err != nil || string(got) != want {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestShortTextIsKept(t *testing.T) {
	for raw, want := range map[string]string{
		"": "", "a": "a", "ab": "ab", "\ufeff": "", "\xff\xfe": "", "\xff\xfea\x00": "a",
	} {
		if got, err := decode([]byte(raw)); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", raw, got, err)
		}
	}
}

func TestWhatIsNotTextIsRefused(t *testing.T) {
	for name, raw := range map[string]string{
		"a program": "\x7fELF\x02\x01\x01\x00\x00",
		"zeros":     "\x00\x00\x00\x00",
		"UTF-32":    "\xff\xfe\x00\x00a\x00\x00\x00",
	} {
		if got, err := decode([]byte(raw)); err == nil {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestReadNamesTheFileThatItRefuses(t *testing.T) {
	for content, want := range map[string]string{strings.Repeat("x", 1<<20+1): "over the limit", "ab\x00": "not text"} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path); err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
