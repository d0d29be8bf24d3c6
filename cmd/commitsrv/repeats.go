package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	repeatBurst    = 3
	repeatInterval = 30 * time.Second
	maxTopics      = 1024
)

// topic makes two lines repeats of each other. It holds the fields in which this
// program and Raft name a party, so that one dead peer does not hide another.
type topic struct {
	Level, Message, Member, Peer, Target, Reason string
	Server                                       string `json:"server-id"`
}

type allowance struct {
	spentUntil time.Time
	suppressed int
}

// repeatLimiter passes on JSON log lines: of each topic a short burst, and then
// one at intervals, which says how many were left out.
type repeatLimiter struct {
	out io.Writer

	mu     sync.Mutex
	topics map[topic]allowance
}

func (r *repeatLimiter) Write(line []byte) (int, error) {
	var t topic
	_ = json.Unmarshal(line, &t) // a field of another type stays empty
	r.mu.Lock()
	defer r.mu.Unlock()
	a, known := r.topics[t]
	if r.topics == nil || !known && len(r.topics) >= maxTopics {
		r.topics = map[topic]allowance{}
	}
	now := time.Now()
	if a.spentUntil.Before(now) {
		a.spentUntil = now
	}
	if a.spentUntil.Sub(now) > (repeatBurst-1)*repeatInterval && t.Level != "error" {
		r.topics[t] = allowance{a.spentUntil, a.suppressed + 1}
		return len(line), nil
	}
	r.topics[t] = allowance{spentUntil: a.spentUntil.Add(repeatInterval)}
	text := line
	if open, ok := bytes.CutSuffix(line, []byte("}\n")); ok && a.suppressed > 0 {
		text = fmt.Appendf(nil, "%s,\"suppressed\":%d}\n", open, a.suppressed)
	}
	_, err := r.out.Write(text)
	return len(line), err
}
