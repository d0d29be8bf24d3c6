//go:build unix

package dbserver

import (
	"os/exec"
	"syscall"
)

// isolate gives cmd a process group of its own, out of reach of the terminal's
// interrupt, so that its parent decides when it ends.
func isolate(cmd *exec.Cmd, asNobody bool) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if asNobody {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
