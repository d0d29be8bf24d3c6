package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/optcommit/optcommit/internal/test/checker"
	"github.com/optcommit/optcommit/loadgen/internal/experiment"
)

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check PATH",
		Short: "Check a saved history again, and list every violation",
		Long: "Check a saved history again, and list every violation.\n" +
			"PATH is the directory of a failed run or of \"run --save\", or the " + experiment.HistoryFile + " in it.",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("check needs one path: a saved run's directory, or its " + experiment.HistoryFile)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			h, err := loadHistory(args[0])
			if err != nil {
				return err
			}
			out, found := cmd.OutOrStdout(), checker.Check(h)
			for _, v := range found {
				fmt.Fprintln(out, v)
			}
			fmt.Fprintf(out, "%d violations in %d transactions\n", len(found), len(h.Txns))
			switch {
			case found != nil:
				return errors.New("the history breaks a promise")
			case h.Unfinished:
				return errors.New("the run ended before its stores were read, so only what clients saw was checked")
			}
			return nil
		},
	}
}

func loadHistory(path string) (*checker.History, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, experiment.HistoryFile)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	// An editor may have saved it with a byte order mark, or as UTF-16.
	h, err := checker.Load(transform.NewReader(f, unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return h, nil
}
