package group

import (
	"runtime"
	"sync"

	"github.com/optcommit/optcommit/internal/base/wait"
)

// Queue hands items to a goroutine in batches: each holds what came during the last.
type Queue[T any] struct {
	wake  wait.Signal
	mu    sync.Mutex
	items []T
}

// NewQueue returns a queue that keeps its items until [Queue.Serve] runs.
func NewQueue[T any]() *Queue[T] { return &Queue[T]{wake: wait.NewSignal()} }

// Add never blocks.
func (q *Queue[T]) Add(items ...T) {
	if len(items) == 0 {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, items...)
	q.wake.Raise()
}

// Serve calls handle with each batch, in a goroutine of p.
func (q *Queue[T]) Serve(p *Party, handle func([]T)) {
	p.Go(func() {
		for q.wake.Await(p.Ctx) {
			runtime.Gosched() // those who are ready to add to the batch go first
			if batch := q.take(); batch != nil {
				handle(batch)
			}
		}
	})
}

func (q *Queue[T]) take() (batch []T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	batch, q.items = q.items, nil
	return batch
}
