package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// KV runs workloads on a kv store.
type KV struct{ *kv.Store }

// Work implements [Store].
func (s KV) Work(ctx context.Context, tx *participantlib.Tx, ops []workload.Op, done bool) ([]string, error) {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return nil, err
	}
	var saw []string
	if len(ops) > 0 && (ops[0].Flip || ops[0].Scan.Width > 0) {
		saw, err = applyRanges(ctx, b, tx.ID().String(), ops)
	} else {
		saw, err = Apply(ctx, b, tx.ID().String(), ops)
	}
	if done && err == nil {
		b.Done()
	}
	return saw, err
}

// Branch is the part of a kv branch that [Apply] uses.
type Branch interface {
	Get(ctx context.Context, key string) ([]byte, error)
	GetForUpdate(ctx context.Context, key string) ([]byte, error)
	Put(ctx context.Context, key string, value []byte) error
}

// Apply runs ops in a branch of the transaction id.
func Apply(ctx context.Context, b Branch, id string, ops []workload.Op) (saw []string, err error) {
	for _, op := range ops {
		key, get := strconv.Itoa(op.Key), b.Get
		if op.Write {
			get = b.GetForUpdate
		}
		var row Row
		value, err := get(ctx, key)
		if err == nil {
			row, err = decode(key, value)
		}
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return nil, err
		}
		saw = append(saw, row.Writer)
		if op.Write {
			value := binary.AppendVarint(make([]byte, 0, binary.MaxVarintLen64+len(id)), row.Amount+op.Add)
			if err := b.Put(ctx, key, append(value, id...)); err != nil {
				return nil, err
			}
		}
	}
	return saw, nil
}

func decode(key string, value []byte) (Row, error) {
	k, err := strconv.Atoi(key)
	amount, n := binary.Varint(value)
	if err != nil || n <= 0 {
		return Row{}, fmt.Errorf("no workload wrote %q under %q", value, key)
	}
	return Row{k, amount, string(value[n:])}, nil
}

// Rows implements [Store].
func (s KV) Rows(ctx context.Context) ([]Row, error) {
	var rows []Row
	err := s.Scan(ctx, func(key string, value []byte) error {
		if strings.HasPrefix(key, rowPrefix) {
			return nil
		}
		row, err := decode(key, value)
		rows = append(rows, row)
		return err
	})
	return rows, err
}

// InDoubt implements [Store].
func (s KV) InDoubt(context.Context) (int, error) { return s.Prepared(), s.Err() }
