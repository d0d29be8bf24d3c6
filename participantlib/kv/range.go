package kv

import (
	"context"
	"strings"

	"github.com/optcommit/optcommit/locks"
)

// Range is the keys from From up to To, which is left out, compared as bytes. The zero
// value is all keys.
type Range struct {
	From string
	// To is "" for no upper bound.
	To string
	// Reverse reads from the highest key down. From is still the lower bound.
	Reverse bool
	// Limit, if positive, is the most keys to read.
	Limit int
}

// Prefix returns the range of the keys that begin with prefix.
func Prefix(prefix string) Range {
	to := prefix
	for strings.HasSuffix(to, "\xff") {
		to = to[:len(to)-1]
	}
	if n := len(to) - 1; n >= 0 {
		to = to[:n] + string([]byte{to[n] + 1})
	}
	return Range{From: prefix, To: to}
}

// Pair is a key and its value.
type Pair struct {
	Key   string
	Value []byte
}

// Range returns a copy of the keys and values in r, with the branch's own writes. Others may
// read there too, but cannot add, change or delete a key. If the limit is reached, that holds
// only as far as the last key returned. To read on from it, set From to that key and "\x00",
// or in reverse, To to that key.
//
// A result of more than [MaxBranchSize] is refused. A branch that has read a range does not
// prepare early.
func (b *Branch) Range(ctx context.Context, r Range) (pairs []Pair, err error) {
	err = b.do(func() error {
		found, err := b.engine.Range(ctx, locks.Range(r))
		for _, w := range found {
			pairs = append(pairs, Pair(w))
		}
		return err
	})
	return pairs, err
}
