//go:build !linux

package proc

import "syscall"

// dieWithParent leaves a frozen child to the kernel, which sends SIGHUP to an
// orphaned process group that is stopped.
func dieWithParent(*syscall.SysProcAttr) {}
