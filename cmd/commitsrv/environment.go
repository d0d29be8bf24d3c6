package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	variablePrefix = "OPTCOMMIT_"
	variableNote   = "variable" // the annotation of a flag that names its variable
)

// fromEnvironment lets OPTCOMMIT_SOME_NAME stand in for --some-name. Flags opt
// in, so that no stray variable can confirm a dangerous act.
func fromEnvironment(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		variable := variablePrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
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

// knownVariables returns those that cmd or a command below it reads.
func knownVariables(cmd *cobra.Command) (known []string) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) { known = append(known, f.Annotations[variableNote]...) })
	for _, child := range cmd.Commands() {
		known = append(known, knownVariables(child)...)
	}
	return known
}

// serviceLink matches what Kubernetes sets in every pod for a Service whose name
// starts with "optcommit".
var serviceLink = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT_\d+_(UDP|TCP)\w*)$`)

// unknownVariables returns warnings about the variables that look like ours and
// that no command reads. They leave the values out, which may be secrets.
func unknownVariables(cmd *cobra.Command) (warnings []string) {
	// Of two names that are equally near, the command's own comes first.
	known := slices.Concat(knownVariables(cmd), knownVariables(cmd.Root()), []string{passwordVariable})
	var links []string
	for _, entry := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(entry, "=")
		upper := strings.ToUpper(strings.ReplaceAll(strings.TrimSpace(name), "-", "_"))
		switch {
		case !strings.HasPrefix(upper, variablePrefix) || slices.Contains(known, name):
		case serviceLink.MatchString(name) || strings.HasSuffix(name, "_PORT") && strings.Contains(value, "://"):
			links = append(links, name)
		default:
			nearest := slices.MinFunc(known, func(a, b string) int {
				return cmp.Compare(levenshtein.ComputeDistance(upper, a), levenshtein.ComputeDistance(upper, b))
			})
			warnings = append(warnings, fmt.Sprintf("the unknown variable %q is ignored; the nearest known one is %s",
				name, nearest))
		}
	}
	if links != nil {
		warnings = append(warnings, fmt.Sprintf("the unknown variables %q are ignored; "+
			"if Kubernetes set them, enableServiceLinks: false stops that", links))
	}
	return warnings
}

func printUnknownVariables(cmd *cobra.Command) {
	for _, warning := range unknownVariables(cmd) {
		fmt.Fprintln(cmd.ErrOrStderr(), "commitsrv: warning:", warning)
	}
}

func logUnknownVariables(cmd *cobra.Command, log zerolog.Logger) {
	for _, warning := range unknownVariables(cmd) {
		log.Warn().Msg(warning)
	}
}
