package host

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/rpc"
	"os"
	"sync"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/proc"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// socketPath is relative to the run's directory, in which children start,
// because the path of a Unix socket may be only about 100 bytes long.
func socketPath(participant int) string { return workload.StoreName(participant) + ".sock" }

// listen serves g for as long as this child process lives.
func listen(path string, g any) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	server := rpc.NewServer()
	if err := server.RegisterName("Guest", g); err != nil {
		return err
	}
	l, err := net.Listen("unix", path)
	if err != nil {
		return err
	}
	go server.Accept(l)
	return nil
}

// line is an initiator's connection to a participant's process. It is dialled
// again once it has broken.
type line[Request, Reply any] struct {
	path    string
	timeout time.Duration

	mu     sync.Mutex
	client *rpc.Client
}

func (l *line[Request, Reply]) call(ctx context.Context, r Request) (Reply, error) {
	var none Reply
	client, err := l.dial(nil)
	if err != nil {
		return none, err
	}
	ctx, cancel := context.WithTimeout(ctx, l.timeout+time.Second) // a live participant answers at the deadline
	defer cancel()
	reply, err := proc.Call[Reply](ctx, client, "Guest.Work", r)
	if errors.Is(err, rpc.ErrShutdown) { // it broke earlier, and nothing was sent
		if client, err = l.dial(client); err != nil {
			return none, err
		}
		return proc.Call[Reply](ctx, client, "Guest.Work", r)
	}
	return reply, err
}

func (l *line[Request, Reply]) dial(broken *rpc.Client) (*rpc.Client, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.client != broken && l.client != nil {
		return l.client, nil
	}
	if l.client != nil {
		_ = l.client.Close() // it has failed already
	}
	var err error
	l.client, err = rpc.Dial("unix", l.path)
	return l.client, err
}
