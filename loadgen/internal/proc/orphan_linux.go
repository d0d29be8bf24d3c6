package proc

import "syscall"

// dieWithParent covers a frozen child, which cannot see its input close.
func dieWithParent(a *syscall.SysProcAttr) { a.Pdeathsig = syscall.SIGKILL }
