package measure

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Now reads a monotonic clock that all processes on the machine share, to about
// a microsecond. The one behind time.Now starts afresh in each process, and
// asking the kernel every time would cost a null transaction 4% of its time.
func Now() time.Duration { return offset + time.Since(origin) }

var (
	origin = time.Now()
	offset = calibrate()
)

// calibrate keeps the quickest of many readings: any one may be preempted.
func calibrate() (offset time.Duration) {
	quickest := time.Duration(math.MaxInt64)
	for range 100 {
		var kernel unix.Timespec
		before := time.Since(origin)
		if err := unix.ClockGettime(runtimeClock, &kernel); err != nil {
			panic(err)
		}
		if took := time.Since(origin) - before; took < quickest {
			quickest, offset = took, time.Duration(kernel.Nano())-before-took/2
		}
	}
	return offset
}
