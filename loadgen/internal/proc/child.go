// Package proc runs parts of loadgen as child processes, by executing its own
// binary again, and sees to it that no process or file outlives the parent,
// however that ends.
//
// The parent calls a child with net/rpc over the child's standard input and
// output. The child exits when its input closes. It may also write a stream to
// the parent, which gets all that was written even if the child is then killed.
package proc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"
)

// The hidden subcommands that main must route to [Serve] and [Janitor].
const (
	ChildCommand   = "internal-child"
	JanitorCommand = "internal-janitor"
)

// Spec describes a child.
type Spec struct {
	Name    string          // its log is Name.log in Dir
	Dir     string          // its working directory
	Socket  *os.File        // optional; see [Socket]
	Stream  func(io.Reader) // reads what the child writes to [Stream], to the end
	Crashed func(error)     // called if it ends other than by Kill
}

// Child is a running process.
type Child struct {
	RPC *rpc.Client // calls the service that the child gave to [Serve]

	process *os.Process
	killed  atomic.Bool
	done    chan struct{}
}

type duplex struct {
	io.Reader
	io.WriteCloser
}

func self(subcommand string) (*exec.Cmd, duplex, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, duplex{}, err
	}
	cmd := exec.Command(binary, subcommand)
	// Ctrl-C must reach only the parent, which stops things in order.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	return cmd, duplex{out, in}, errors.Join(inErr, outErr)
}

// Start starts a child.
func Start(s Spec) (*Child, error) {
	log, err := os.OpenFile(filepath.Join(s.Dir, s.Name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd, pipes, err := self(ChildCommand)
	if err != nil {
		return nil, err
	}
	stream, streamEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer streamEnd.Close()
	cmd.Dir, cmd.Stderr, cmd.ExtraFiles = s.Dir, log, []*os.File{streamEnd, s.Socket}
	dieWithParent(cmd.SysProcAttr)
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(err, stream.Close())
	}
	c := &Child{process: cmd.Process, RPC: rpc.NewClient(pipes), done: make(chan struct{})}
	go func() {
		defer close(c.done)
		defer stream.Close()
		s.Stream(stream)
		_ = cmd.Wait() // ProcessState says more
		if !c.killed.Load() {
			s.Crashed(fmt.Errorf("%s ended by itself (%v); its log ends:\n%s", s.Name, cmd.ProcessState, tail(log.Name())))
		}
	}()
	return c, nil
}

func tail(path string) []byte {
	text, _ := os.ReadFile(path) // best effort, for an error message
	return text[max(0, len(text)-2000):]
}

// Call is a net/rpc call that ends with ctx.
func Call[Reply any](ctx context.Context, c *rpc.Client, method string, arg any) (Reply, error) {
	var reply, none Reply
	select {
	case call := <-c.Go(method, arg, &reply, make(chan *rpc.Call, 1)).Done:
		return reply, call.Error
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// Kill sends SIGKILL to all the children, and then waits until they are gone and
// their streams are read.
func Kill(children ...*Child) {
	for _, c := range children {
		c.killed.Store(true)
		_ = c.process.Kill() // fails only if it has ended
	}
	for _, c := range children {
		<-c.done
	}
}

// Dump ends the process with SIGQUIT, which puts its goroutines in its log.
func (c *Child) Dump() {
	c.killed.Store(true)
	if c.process.Signal(syscall.SIGQUIT) == nil && c.Freeze(false) == nil {
		select {
		case <-c.done:
		case <-time.After(time.Second):
		}
	}
}

// Freeze stops the process with SIGSTOP, or lets it go on.
func (c *Child) Freeze(frozen bool) error {
	if frozen {
		return c.process.Signal(syscall.SIGSTOP)
	}
	return c.process.Signal(syscall.SIGCONT)
}

// Serve, in a child, answers the parent's calls. It ends the process as soon as
// the parent is gone, without waiting for calls that are under way.
func Serve(service any) error {
	server := rpc.NewServer()
	if err := server.Register(service); err != nil {
		return err
	}
	server.ServeConn(duplex{exitAtEnd{os.Stdin}, os.Stdout})
	return nil
}

type exitAtEnd struct{ io.Reader }

func (r exitAtEnd) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil {
		os.Exit(1)
	}
	return n, nil
}

// Stream returns, in a child, its stream to the parent.
func Stream() *os.File { return os.NewFile(3, "stream") }

// Socket returns, in a child, the socket of its [Spec].
func Socket() *os.File { return os.NewFile(4, "socket") }
