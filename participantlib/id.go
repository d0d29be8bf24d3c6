package participantlib

import (
	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// Limits.
const (
	// MaxBranches is the most branches in one transaction.
	MaxBranches = txn.MaxBranches
	// MaxAfter is the most lenders that one vote can name.
	MaxAfter = txn.MaxAfter
	// MaxNameLength is that of a participant's name, which consists of ASCII
	// letters, digits, '-', '_' and '.'.
	MaxNameLength = names.MaxLength
	// MaxTimeout is the longest that a transaction may take.
	MaxTimeout = txn.MaxTimeout
)

// ID names one attempt at a transaction. It is unguessable, and whoever knows it
// can request an abort. As text it is 56 hexadecimal digits, of which the first
// 16 name the cluster.
type ID [28]byte

// ParseID reads what [ID.String] wrote.
func ParseID(text string) (ID, error) {
	id, err := txn.ParseID(text)
	return ID(id), err
}

func (id ID) String() string { return txn.ID(id).String() }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// BranchID names one transaction's work at one store.
type BranchID struct {
	Txn   ID
	Nonce uint64
}

func refs(ids []BranchID) []txn.Ref {
	if len(ids) == 0 {
		return nil
	}
	out := make([]txn.Ref, len(ids))
	for i, id := range ids {
		out[i] = txn.Ref{Txn: txn.ID(id.Txn), Nonce: id.Nonce}
	}
	return out
}
