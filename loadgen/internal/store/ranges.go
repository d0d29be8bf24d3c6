package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/loadgen/internal/workload"
	"github.com/optcommit/optcommit/participantlib/kv"
)

const rowPrefix = "row/"

func rowName(key int) string { return fmt.Sprintf("%s%09d", rowPrefix, key) }

// applyRanges is [Apply] for scans and flips. A row's value is its writer.
func applyRanges(ctx context.Context, b *kv.Branch, id string, ops []workload.Op) ([]string, error) {
	saw := make([]string, len(ops))
	for i, op := range ops {
		var err error
		if op.Flip {
			saw[i], err = flip(ctx, b, id, op)
		} else {
			saw[i], err = scan(ctx, b, op)
		}
		if err != nil {
			return nil, err
		}
	}
	return saw, nil
}

func flip(ctx context.Context, b *kv.Branch, id string, op workload.Op) (saw string, err error) {
	writers, err := Apply(ctx, b, id, []workload.Op{op})
	if err != nil {
		return "", err
	}
	row := rowName(op.Key)
	switch _, err := b.GetForUpdate(ctx, row); {
	case errors.Is(err, kv.ErrNotFound):
		return writers[0], b.Put(ctx, row, []byte(id))
	case err != nil:
		return "", err
	}
	return workload.Deleted + writers[0], b.Delete(ctx, row)
}

func scan(ctx context.Context, b *kv.Branch, op workload.Op) (saw string, err error) {
	s := op.Scan
	pairs, err := b.Range(ctx, kv.Range{
		From: rowName(op.Key), To: rowName(op.Key + s.Width*s.Stride), Reverse: s.Reverse, Limit: s.Limit,
	})
	if err != nil {
		return "", err
	}
	var notes strings.Builder
	for _, p := range pairs {
		key, err := strconv.Atoi(strings.TrimPrefix(p.Key, rowPrefix))
		if err != nil {
			return "", fmt.Errorf("no workload wrote the row %q", p.Key)
		}
		notes.WriteString(workload.Found(key, string(p.Value)))
	}
	return notes.String(), nil
}
