package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

const variableNote = "variable"

// fromEnvironment lets OPTCOMMIT_SOME_NAME stand in for --some-name. Flags opt
// in, so that no stray variable can confirm a dangerous act.
func fromEnvironment(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		variable := "OPTCOMMIT_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		_ = flags.SetAnnotation(name, variableNote, []string{variable})
		flags.Lookup(name).Usage += " [$" + variable + "]"
	}
}

// readEnvironment sets the flags that the command line left alone.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		for _, variable := range f.Annotations[variableNote] {
			if value := strings.TrimSpace(os.Getenv(variable)); value != "" && !f.Changed {
				if e := flags.Set(f.Name, value); e != nil {
					err = errors.Join(err, fmt.Errorf("%s: %w", variable, e))
				}
			}
		}
	})
	return err
}
