package boltfile

import (
	"bytes"
	"errors"
	"testing"
)

func FuzzUnseal(f *testing.F) {
	f.Add([]byte("key"), Seal([]byte("key"), []byte("value")), uint(9))
	f.Add([]byte{}, []byte{1, 2, 3}, uint(0))
	f.Fuzz(func(t *testing.T, key, data []byte, bit uint) {
		if value, err := Unseal(key, data); err == nil && !bytes.Equal(Seal(key, value), data) {
			t.Fatal("accepted what Seal would not have made")
		}
		sealed := Seal(key, data)
		if value, err := Unseal(key, sealed); err != nil || !bytes.Equal(value, data) {
			t.Fatalf("got %q, %v", value, err)
		}
		sealed[bit/8%uint(len(sealed))] ^= 1 << (bit % 8)
		if _, err := Unseal(key, sealed); !errors.Is(err, ErrDamaged) {
			t.Fatalf("with a flipped bit: %v", err)
		}
	})
}
