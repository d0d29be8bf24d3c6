package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"name = 'é'\n", "\xef\xbb\xbfa\r\nb\r", "\xff\xfea\x00", "\x00a\x00\n", "\x00\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		if text, err := decode([]byte(raw)); err == nil && bytes.ContainsAny(text, "\x00\r") {
			t.Fatalf("got %q", text)
		}
		if !utf8.ValidString(raw) || strings.ContainsAny(raw, "\x00\r\ufeff") {
			return
		}
		// Plain text comes back from each form in which an editor saves it.
		windows := "\ufeff" + strings.ReplaceAll(raw, "\n", "\r\n")
		forms := [][]byte{[]byte(raw), []byte(windows)}
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			form, _ := binary.Append(nil, order, utf16.Encode([]rune(windows)))
			forms = append(forms, form)
		}
		for _, form := range forms {
			if text, err := decode(form); err != nil || string(text) != raw {
				t.Fatalf("%q was read as %q, %v", form, text, err)
			}
		}
	})
}
