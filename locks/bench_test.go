package locks_test

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/optcommit/optcommit/locks"
)

// BenchmarkPoints is the whole life of an owner that reads two keys and writes two.
func BenchmarkPoints(b *testing.B) {
	table, err := locks.New(locks.Options{}, func(int, []locks.Write) {})
	keys, value, ctx := make([]string, 1024), []byte("v"), b.Context()
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	b.ReportAllocs()
	for id := 0; b.Loop(); id++ {
		o, _ := table.Begin(id, locks.Txn{Started: time.Duration(id)}, nil)
		for i := range 4 {
			key, access := keys[(4*id+i)%len(keys)], locks.Access(i%2)
			err = errors.Join(err, o.Lock(ctx, key, access))
			if _, _, failed := o.Read(key); failed == nil && access == locks.Exclusive {
				err = errors.Join(err, o.Write(key, value))
			}
		}
		_, failed := o.Prepare(ctx)
		o.Lend()
		if err = errors.Join(err, failed, o.Commit()); err != nil {
			b.Fatal(err)
		}
	}
}
