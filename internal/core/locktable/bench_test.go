package locktable

import (
	"errors"
	"strconv"
	"testing"
	"time"
)

var one = []byte("1")

func ask(b *testing.B, t *Table[int], id int, key string) {
	err := t.Begin(id, Txn{Started: time.Duration(id)})
	if err == nil {
		_, err = t.Acquire(id, key, true)
	}
	if err != nil {
		b.Fatal(err)
	}
}

func writeAndLend(b *testing.B, t *Table[int], id int, key string) {
	if err := errors.Join(t.Write(id, key, one), t.Prepare(id)); err != nil {
		b.Fatal(err)
	}
	t.Lend(id)
}

func commit(b *testing.B, t *Table[int], id int) {
	if err := t.Commit(id); err != nil {
		b.Fatal(err)
	}
	for _, ok := t.Next(); ok; {
		_, ok = t.Next()
	}
}

// BenchmarkUncontended is the whole life of an owner that writes one key.
func BenchmarkUncontended(b *testing.B) {
	for _, name := range []string{"off", "hold", "chain", "eager"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			t := New[int](Config{Mode: modes[name]})
			for id := 0; b.Loop(); id++ {
				ask(b, t, id, "k")
				writeAndLend(b, t, id, "k")
				commit(b, t, id)
			}
		})
	}
}

// BenchmarkHotKey is the same on a key with a chain of 32 and a long queue.
func BenchmarkHotKey(b *testing.B) {
	const chain = 32
	for _, queue := range []int{32, 1024} {
		b.Run("queue="+strconv.Itoa(queue), func(b *testing.B) {
			b.ReportAllocs()
			t := New[int](Config{})
			for id := range queue {
				ask(b, t, id, "k")
			}
			for id := 0; b.Loop(); id++ {
				ask(b, t, id+queue, "k")
				writeAndLend(b, t, id, "k")
				commit(b, t, id-chain)
			}
		})
	}
}
