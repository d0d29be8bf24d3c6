//go:build !darwin

package measure

import "golang.org/x/sys/unix"

// runtimeClock is the one that Go reads, which stands still while the machine sleeps.
const runtimeClock = unix.CLOCK_MONOTONIC
