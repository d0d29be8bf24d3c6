package cli

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/loadgen/internal/report"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

func sweepCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sweep",
		Short: "Run every mode across one setting, and write CSV and an HTML report",
		Long: "Run every mode at each value of one setting, and write CSV and an HTML report.\n" +
			"Without --vary it runs four standard studies, which take about half an hour.",
		Example: "  loadgen sweep --vary skew --values 0,0.9,0.99 --delay 1ms --replica-delay 20ms",
		Args:    cobra.NoArgs,
	}
	f := cmd.Flags()
	vary := f.String("vary", "", "the `setting` to vary: skew, clients, delay or replica-delay")
	words := f.StringSlice("values", nil, "its values, such as 0,0.99 or 1ms,5ms (default: four usual ones)")
	modes := f.StringSlice("modes", nil, "modes to compare, as for \"run --mode\" (default: those of\n"+
		strings.Join(settings.Modes, ",")+" that the stores and cluster allow)")
	repeats := f.Int("repeats", 3, "runs for each point")
	out := f.String("out", "sweep", "write `NAME`.csv and NAME.html")
	svg := f.String("svg", "", "also write the plot of throughput to this `file`; needs --vary")
	parsed := bindSettings(f)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		base := parsed()
		studies, err := chooseStudies(f, base, sweep.Axis(settings.Word(*vary)), *words)
		if err != nil {
			return err
		}
		if !f.Changed("modes") {
			*modes = sweep.Modes(base)
		}
		runs, err := sweep.Runs(studies, *modes)
		if err != nil {
			return err
		}
		if *vary == "" && f.Changed("skew") {
			fmt.Fprintln(cmd.ErrOrStderr(), "loadgen: --skew has no effect without --vary: the study of bank varies it")
		}
		chosen := func(name string) bool { return f.Changed(name) || name == settings.Word(*vary) }
		warnUnused(cmd.ErrOrStderr(), chosen, runs...)
		name := strings.TrimSuffix(strings.TrimSuffix(*out, ".html"), ".csv")
		if _, file := filepath.Split(name); file == "" || file == "." || file == ".." {
			name = filepath.Join(name, "sweep")
		}
		outputs := []output{
			{name + ".csv", func(w io.Writer) error { return report.CSV(w, studies) }},
			{name + ".html", func(w io.Writer) error { return report.HTML(w, studies) }},
		}
		if *svg != "" {
			outputs = append(outputs, output{*svg, func(w io.Writer) error { return report.SVG(w, studies[0]) }})
		}
		err = sweep.Run(cmd.Context(), studies, *modes, *repeats, func(n, total int, st *sweep.Study, p sweep.Point) error {
			fmt.Fprintf(cmd.ErrOrStderr(), "%d/%d  %s, %s %g, %s: %.1f commits a second\n",
				n, total, p.Result.Name, st.Axis, p.Value, p.Result.Mode, p.Result.TPS)
			for _, o := range outputs { // after each run, so that an interruption loses nothing
				if err := o.write(); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		for _, o := range outputs {
			fmt.Fprintln(cmd.OutOrStdout(), "wrote", o.path)
		}
		return nil
	}
	return cmd
}

// chooseStudies returns the one along axis, or the standard ones if that is empty.
func chooseStudies(f *pflag.FlagSet, base settings.Settings, axis sweep.Axis, words []string) ([]*sweep.Study, error) {
	if axis == "" {
		if slices.ContainsFunc([]string{"values", "svg", "cluster", "workload", "delay", "replica-delay"}, f.Changed) {
			return nil, errors.New("--values, --svg, --cluster, --workload and the delays need --vary: " +
				"the standard studies choose their own")
		}
		return sweep.Standard(base, given(f)), nil
	}
	values, err := axis.Parse(words)
	if err != nil {
		return nil, err
	}
	if f.Changed(string(axis)) {
		return nil, fmt.Errorf("--vary %s takes its values from --values: leave out --%[1]s", axis)
	}
	return []*sweep.Study{{
		Title: fmt.Sprintf("%s by %s", settings.Word(base.Name), axis),
		Flags: given(f), Base: base, Axis: axis, Values: values, PinReplicas: f.Changed("replica-delay"),
	}}, nil
}

// given returns the flags that shaped a sweep, each with its value, for a report
// that may be passed on. So it has no paths, and no URLs with their passwords.
func given(f *pflag.FlagSet) (flags []string) {
	f.Visit(func(flag *pflag.Flag) {
		value := " " + flag.Value.String()
		if list, ok := flag.Value.(pflag.SliceValue); ok {
			value = " " + strings.Join(list.GetSlice(), ",")
		} else if flag.Value.Type() == "bool" {
			value = strings.TrimSuffix("="+flag.Value.String(), "=true")
		}
		switch flag.Name {
		case "out", "svg":
			return
		case "postgres", "mysql", "certs":
			value = " ..."
		}
		flags = append(flags, "--"+flag.Name+value)
	})
	return flags
}

type output struct {
	path   string
	render func(io.Writer) error
}

func (o output) write() error {
	var text bytes.Buffer
	if err := errors.Join(o.render(&text), os.MkdirAll(filepath.Dir(o.path), 0o750)); err != nil {
		return err
	}
	return os.WriteFile(o.path, text.Bytes(), 0o644)
}
