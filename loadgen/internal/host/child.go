package host

import (
	"context"
	"encoding/gob"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/traffic"
)

// readingInterval bounds how far a child's counts lag, and what a kill loses of them.
const readingInterval = 100 * time.Millisecond

// NewLogger returns the logger of a host.
func NewLogger(w io.Writer) zerolog.Logger {
	stamp := zerolog.HookFunc(func(e *zerolog.Event, _ zerolog.Level, _ string) {
		e.Str("at", time.Now().Format("15:04:05.000"))
	})
	return zerolog.New(w).Level(zerolog.InfoLevel).Hook(stamp)
}

// RunChild is the main function of a child process.
func RunChild() error {
	logger, meter := NewLogger(os.Stderr), new(measure.Meter)
	out := &stream{enc: gob.NewEncoder(proc.Stream())}
	go func() {
		for range time.Tick(readingInterval) {
			reading := meter.Take()
			out.send(record{Reading: &reading, LiveHeap: measure.LiveHeap()})
		}
	}()
	return proc.Serve(New(context.Background(), Env{
		Sink:   out,
		Meter:  meter,
		Logger: logger,
		Socket: inheritSocket,
		Fail:   func(err error) { logger.Fatal().Err(err).Send() },
	}))
}

// inheritSocket takes over the socket that the parent keeps open, so that no
// other program takes the port while the member is down. What arrived in that
// time is dropped, as it would have been.
func inheritSocket(int) (*net.UDPConn, error) {
	file := proc.Socket()
	defer file.Close()
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, fmt.Errorf("inherit a socket: %w", err)
	}
	err = conn.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	for buf := make([]byte, 1); err == nil; {
		_, _, err = conn.ReadFrom(buf)
	}
	return conn.(*net.UDPConn), conn.SetReadDeadline(time.Time{})
}

type record struct {
	Intent   *checker.Txn
	LastStep *traffic.LastStep
	Attempt  *traffic.Attempt
	Said     []checker.Answer
	Reading  *measure.Reading
	LiveHeap uint64
}

// stream is a child's traffic.Sink. It is not buffered: an intent is in the
// kernel's hands before the commit is asked for, and so survives SIGKILL.
type stream struct {
	mu  sync.Mutex
	enc *gob.Encoder
}

func (s *stream) Intent(t checker.Txn)        { s.send(record{Intent: &t}) }
func (s *stream) LastStep(l traffic.LastStep) { s.send(record{LastStep: &l}) }
func (s *stream) Said(a []checker.Answer)     { s.send(record{Said: a}) }
func (s *stream) Attempt(a traffic.Attempt)   { s.send(record{Attempt: &a}) }

func (s *stream) send(r record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.enc.Encode(r); err != nil {
		panic(err) // nothing may commit off the record
	}
}

// ReadStream, in the parent, passes on what a child records, until it dies.
func ReadStream(r io.Reader, sink traffic.Sink, meter *measure.Meter, liveHeap func(uint64)) {
	for dec := gob.NewDecoder(r); ; {
		var rec record
		switch err := dec.Decode(&rec); {
		case err != nil: // a kill may cut the last record short
			return
		case rec.Intent != nil:
			sink.Intent(*rec.Intent)
		case rec.LastStep != nil:
			sink.LastStep(*rec.LastStep)
		case rec.Attempt != nil:
			sink.Attempt(*rec.Attempt)
		case rec.Said != nil:
			sink.Said(rec.Said)
		case rec.Reading != nil:
			meter.Merge(*rec.Reading)
			liveHeap(rec.LiveHeap)
		}
	}
}
