package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/report"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run one workload, audit the result and report",
		Example: "  loadgen run --mode chain --workload hotspot --delay 1ms --replica-delay 20ms\n" +
			"  loadgen run --faults all --duration 1m --json",
		Args: cobra.NoArgs,
	}
	f := cmd.Flags()
	mode := f.String("mode", "", "when locks are lent: off, hold, chain or eager (default chain, or off\n"+
		"for PostgreSQL and MySQL); 2pc, the baseline with one member and no lending;\n"+
		"or a reference protocol: "+strings.Join(settings.ReferenceModes, ", "))
	variant := bindVariant(f)
	parsed := bindSettings(f)
	asJSON := f.Bool("json", false, "print one JSON object")
	save := f.String("save", "", "keep the history and logs in this `directory` (default: only after a failure)")
	cpuProfile := f.String("cpuprofile", "", "write this process's CPU profile over the window to a `file`")
	heapProfile := f.String("memprofile", "", "write its heap profile at the end of the window to a `file`")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		s := parsed()
		s.Mode, s.Variant = *mode, *variant
		if err := s.Complete(); err != nil {
			return err
		}
		warnUnused(cmd.ErrOrStderr(), f.Changed, s)
		o := experiment.Options{Save: *save}
		for path, profile := range map[*string]*io.Writer{cpuProfile: &o.CPUProfile, heapProfile: &o.HeapProfile} {
			if *path == "" {
				continue
			}
			file, createErr := os.Create(*path)
			if createErr != nil {
				return createErr
			}
			defer func() { err = errors.Join(err, file.Close()) }()
			*profile = file
		}
		var clearBar func()
		o.Progress, clearBar = progress(cmd.ErrOrStderr(), time.Duration(s.Duration))
		result, err := experiment.Run(cmd.Context(), s, o)
		clearBar()
		switch {
		case result == nil:
			return err
		case *asJSON:
			return errors.Join(err, json.NewEncoder(cmd.OutOrStdout()).Encode(result))
		}
		return errors.Join(err, report.Text(cmd.OutOrStdout(), result))
	}
	return cmd
}

// progress draws a bar if w is a terminal. A failure to draw is of no account.
func progress(w io.Writer, length time.Duration) (update func(time.Duration, int64), erase func()) {
	if f, ok := w.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return nil, func() {}
	}
	bar := progressbar.NewOptions64(int64(length),
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetWidth(30),
		progressbar.OptionSetDescription("warming up"),
		progressbar.OptionSetPredictTime(false),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionClearOnFinish())
	return func(elapsed time.Duration, committed int64) {
		bar.Describe(fmt.Sprintf("%9d committed", committed))
		_ = bar.Set64(int64(elapsed))
	}, func() { _ = bar.Finish() }
}
