package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// limit ends a test that a bug has made endless.
const limit = 3 * time.Minute

// runner builds the tests of each package once, with all bugs in them.
type runner struct {
	ctx           context.Context
	work, overlay string
	built         map[string]bool // by package directory
}

// errFailed is the error of a test that ran and failed.
var errFailed = errors.New("the test failed")

// execute runs the test binary of the package in dir.
func (r *runner) execute(dir string, env []string, args ...string) (output string, err error) {
	binary := filepath.Join(r.work, flatten(dir)+".test")
	if !r.built[dir] {
		build := exec.CommandContext(r.ctx, "go", "test", "-c", "-vet=off", "-overlay", r.overlay, "-o", binary, "./"+dir)
		if out, err := build.CombinedOutput(); err != nil {
			return "", fmt.Errorf("build the tests of %s: %w\n%s", dir, err, out)
		}
		r.built[dir] = true
	}
	cmd := exec.CommandContext(r.ctx, binary, args...)
	cmd.Dir, cmd.Env = dir, append(append(os.Environ(), "TMPDIR="+r.work), env...)
	out, err := cmd.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); exited && r.ctx.Err() == nil {
		err = errFailed
	}
	return string(out), err
}

// run runs one test. With no variable in env, every bug is off.
func (r *runner) run(t test, env ...string) (output string, err error) {
	output, err = r.execute(t.dir, env, "-test.run=^"+t.name+"$", "-test.timeout="+limit.String(), "-test.failfast")
	if strings.Contains(output, "no tests to run") {
		return "", fmt.Errorf("there is no test %v", t)
	}
	return output, err
}

// try runs a test with b switched on. It returns the symptom, or "" if the test
// passes, hangs, or fails in another way than b says.
func (r *runner) try(b *bug, t test) (symptom, output string, err error) {
	output, err = r.run(t, fmt.Sprint("PLANTED_BUG=", b.number))
	if !errors.Is(err, errFailed) {
		return "", output, err
	} else if strings.Contains(output, "panic: test timed out") {
		return "", "the test hangs", nil
	}
	return fmt.Sprintf("%.110s", b.says.FindString(output)), output, nil
}
