package dbserver

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"
)

func command(ctx context.Context, dir string, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir = dir
	// Variables such as PGDATA and MYSQL_HOME belong to the user's own servers.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C"}
	isolate(cmd, os.Geteuid() == 0)
	return cmd
}

// process is one run of a server.
type process struct {
	*os.Process
	done chan struct{}
}

func startProcess(dir, logPath string, args []string) (*process, error) {
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := command(context.Background(), dir, args)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{Process: cmd.Process, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // A crash is an ordinary end.
		close(p.done)
	}()
	return p, nil
}

func (p *process) end(signal os.Signal) {
	_ = p.Signal(signal) // It may have exited already.
	select {
	case <-p.done:
	case <-time.After(time.Minute):
		_ = p.Kill()
		<-p.done
	}
}

// watchdog is a shell that cleans up when its input closes, which happens
// however this program ends. Each line of input is the server's process ID, or
// is empty while there is no server.
type watchdog struct {
	cmd   *exec.Cmd
	input io.WriteCloser
}

const watchdogScript = `
while read -r line; do pid=$line; done
if [ -n "$pid" ]; then kill "-$2" "$pid"; sleep 1; fi
rm -rf -- "$1" || { sleep 5; rm -rf -- "$1"; }`

func startWatchdog(dir string, crash syscall.Signal) (*watchdog, error) {
	cmd := exec.CommandContext(context.Background(),
		"/bin/sh", "-c", watchdogScript, "watchdog", dir, strconv.Itoa(int(crash)))
	isolate(cmd, false)
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	return &watchdog{cmd: cmd, input: input}, cmd.Start()
}

func (w *watchdog) watch(p *process) {
	line := "\n"
	if p != nil {
		line = strconv.Itoa(p.Pid) + line
	}
	_, _ = io.WriteString(w.input, line) // A dead watchdog is reported by close.
}

func (w *watchdog) close() error {
	_ = w.input.Close()
	if err := w.cmd.Wait(); err != nil {
		return fmt.Errorf("remove the database server's files: %w", err)
	}
	return nil
}
