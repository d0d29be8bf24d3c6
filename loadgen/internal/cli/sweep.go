package cli

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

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
	vary := f.String("vary", "", "skew, clients, delay or replica-delay")
	words := f.StringSlice("values", nil, "values of that setting (default: four usual ones)")
	modes := f.StringSlice("modes", nil, "modes to compare (default "+strings.Join(settings.Modes, ",")+"; off,2pc for SQL stores)")
	repeats := f.Int("repeats", 3, "runs for each point")
	out := f.String("out", "sweep", "write `NAME`.csv and NAME.html")
	parsed := bindSettings(f)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		base := parsed()
		studies := sweep.Standard(base)
		if *vary != "" {
			axis := sweep.Axis(strings.ToLower(strings.TrimSpace(*vary)))
			values, err := axis.Parse(*words)
			if err != nil {
				return err
			}
			title := fmt.Sprintf("%s by %s", strings.ToLower(strings.TrimSpace(base.Name)), axis)
			studies = []*sweep.Study{{Title: title, Base: base, Axis: axis, Values: values, PinReplicas: f.Changed("replica-delay")}}
		} else if slices.ContainsFunc([]string{"values", "workload", "delay", "replica-delay"}, f.Changed) {
			return errors.New("--values, --workload and the delays need --vary: the standard studies choose their own")
		}
		if !f.Changed("modes") {
			if *modes = settings.Modes; strings.EqualFold(base.Store, settings.Postgres) || strings.EqualFold(base.Store, settings.MySQL) {
				*modes = []string{"off", settings.Baseline}
			}
		}
		name := strings.TrimSuffix(strings.TrimSuffix(*out, ".html"), ".csv")
		if err := os.MkdirAll(filepath.Dir(name), 0o750); err != nil {
			return err
		}
		err := sweep.Run(cmd.Context(), studies, *modes, *repeats, func(n, total int, st *sweep.Study, p sweep.Point) error {
			fmt.Fprintf(cmd.ErrOrStderr(), "%d/%d  %s, %s %g, %s: %.1f commits a second\n", n, total, p.Result.Name, st.Axis, p.Value, p.Result.Mode, p.Result.TPS)
			return writeSweep(name, studies) // after each run, so that an interruption loses nothing
		})
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "wrote %s.csv and %[1]s.html\n", name)
		}
		return err
	}
	return cmd
}

func writeSweep(name string, studies []*sweep.Study) error {
	var table, page bytes.Buffer
	if err := errors.Join(report.CSV(&table, studies), report.HTML(&page, studies)); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(name+".csv", table.Bytes(), 0o644), os.WriteFile(name+".html", page.Bytes(), 0o644))
}
