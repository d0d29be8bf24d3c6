//go:build !unix

package dbserver

import "os/exec"

// isolate lets importers compile. Servers start on Unix only.
func isolate(*exec.Cmd, bool) {}
