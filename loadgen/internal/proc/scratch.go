package proc

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

type made struct{ Dir, Error string }

// Scratch returns a new temporary directory. A janitor process makes it, and
// removes it when remove is called or this process dies.
func Scratch() (dir string, remove func() error, err error) {
	cmd, pipes, err := self(JanitorCommand)
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return "", nil, err
	}
	var m made
	remove = func() error {
		if err := errors.Join(pipes.Close(), cmd.Wait()); err != nil {
			return fmt.Errorf("remove %s: %w", m.Dir, err)
		}
		return nil
	}
	if err = gob.NewDecoder(pipes).Decode(&m); m.Error != "" {
		err = errors.New(m.Error)
	}
	if err != nil {
		_ = remove() // there is no directory
		return "", nil, fmt.Errorf("make a temporary directory: %w", err)
	}
	return m.Dir, remove, nil
}

// Janitor is the other end of [Scratch].
func Janitor() error {
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	parent := gob.NewEncoder(os.Stdout)
	var dir string
	base, err := filepath.Abs(os.TempDir())
	if err == nil {
		dir, err = os.MkdirTemp(base, "loadgen-")
	}
	if err != nil {
		return parent.Encode(made{Error: err.Error()})
	}
	if parent.Encode(made{Dir: dir}) == nil {
		_, _ = io.Copy(io.Discard, os.Stdin) // however it ends, the parent is done
	}
	// The children of a killed parent may write for a moment longer.
	for range 100 {
		if err = os.RemoveAll(dir); err == nil {
			break
		}
		time.Sleep(50 * time.Millisecond)
	}
	return err
}
