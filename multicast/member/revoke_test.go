package member

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/wire"
)

func TestRevocationsStopAtTheirLimit(t *testing.T) {
	many := []*wire.Revocation{{Key: []byte("short")}}
	for i := range uint64(maxRevoked + 1) {
		r := &wire.Revocation{Key: binary.BigEndian.AppendUint64(make([]byte, 24), i), Holder: strings.Repeat("é", 100)}
		many = append(many, r, r)
	}
	m := &Member[string]{replica: newReplica[string](nil, nil), reign: new(reign)}
	m.replica.version.Store(revocationVersion)
	m.replica.revoke(many)
	if list := m.Revoked(); len(list) != maxRevoked || list[0].Key == list[1].Key || len(list[0].Holder) != 2*maxHolder {
		t.Fatalf("%d revocations, from %v", len(list), list[:2])
	}
	if _, done, err := m.pursue(many[1], nil); !done || err != nil {
		t.Errorf("a repeat: %t, %v", done, err)
	}
	if _, _, err := m.pursue(many[len(many)-1], nil); err == nil || !strings.Contains(err.Error(), "limit of 10000") {
		t.Errorf("one more: %v", err)
	}
}
