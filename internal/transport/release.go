package transport

import (
	"runtime/debug"
	"sync"
)

const modulePath = "github.com/optcommit/optcommit"

// release returns this module's version as the Go toolchain stamped it, or "".
var release = sync.OnceValue(func() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == modulePath {
				return m.Version
			}
		}
	}
	return ""
})
