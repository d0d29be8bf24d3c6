package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/internal/base/textfile"
)

// readConfig sets the flags that neither the command line nor the environment
// has set, from a TOML file whose keys are the flags' names. The values of
// pathKeys are relative to the file.
func readConfig(path string, flags *pflag.FlagSet, pathKeys ...string) error {
	text, err := textfile.Read(path)
	if err != nil {
		return fmt.Errorf("read the config file: %w", err)
	}
	// The parser below knows lines, but checks only the grammar.
	if err := toml.Unmarshal(text, new(map[string]any)); err != nil {
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := at.Position()
			return fmt.Errorf("%s, line %d: %w (%s)", path, line, err, syntaxHint(text, line))
		}
		return fmt.Errorf("%s: %w", path, err)
	}
	var keys []string
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Name != "config" && f.Name != "help" {
			keys = append(keys, f.Name)
		}
	})
	var parser unstable.Parser
	seen := map[string]int{}
	for parser.Reset(text); parser.NextExpression(); {
		entry := parser.Expression()
		var parts []string
		var line int
		for key := entry.Key(); key.Next(); {
			parts, line = append(parts, string(key.Node().Data)), parser.Shape(key.Node().Raw).Start.Line
		}
		written := strings.Join(parts, ".")
		key := strings.ReplaceAll(strings.ToLower(written), "_", "-")
		switch {
		case entry.Kind != unstable.KeyValue:
			err = fmt.Errorf("[%s]: this file has no sections; list peers as peers = [\"m1=host1\", \"m2=host2\"]", written)
		case !slices.Contains(keys, key):
			err = fmt.Errorf("unknown key %q; the keys are %s", written, strings.Join(keys, ", "))
		case seen[key] != 0:
			err = fmt.Errorf("%s is already set on line %d", key, seen[key])
		case !flags.Changed(key):
			var value string
			if value, err = flagText(entry.Value(), flags.Lookup(key)); err == nil {
				if slices.Contains(pathKeys, key) && value != "" && !filepath.IsAbs(value) {
					value = filepath.Join(filepath.Dir(path), value)
				}
				err = setFlag(flags.Lookup(key), value)
			}
			if err != nil {
				err = fmt.Errorf("%s: %w", key, err)
			}
		}
		if err != nil {
			return fmt.Errorf("%s, line %d: %w", path, line, err)
		}
		seen[key] = line
	}
	return parser.Error()
}

// setFlag says what a number or a switch should look like, as strconv does not.
func setFlag(flag *pflag.Flag, value string) error {
	err := flag.Value.Set(value)
	want := map[string]string{"int": "a whole number", "bool": "true or false"}[flag.Value.Type()]
	if err != nil && want != "" {
		return fmt.Errorf("the value is %q: want %s", value, want)
	}
	return err
}

// syntaxHint names the causes that cannot be seen in an editor.
func syntaxHint(text []byte, line int) string {
	lines := strings.Split(string(text), "\n")
	switch written := lines[max(1, min(line, len(lines)))-1]; {
	case !utf8.ValidString(written):
		return "save the file as UTF-8"
	case strings.HasPrefix(written, "```"):
		return "the line is a code fence from Markdown: delete it"
	case strings.ContainsAny(written, "\u00a0\u200b\u3000“”‘’"):
		return "the line has a curly quote or an unusual space: type it again"
	}
	return `write each setting as key = "value"`
}

// flagText spells a TOML value as it would be on the command line.
func flagText(value *unstable.Node, flag *pflag.Flag) (string, error) {
	_, isList := flag.Value.(pflag.SliceValue)
	switch {
	case value.Kind == unstable.String, value.Kind == unstable.Bool, value.Kind == unstable.Integer:
		return strings.TrimSpace(string(value.Data)), nil
	case !isList:
		return "", errors.New("want text in quotes, a whole number, true or false")
	case value.Kind == unstable.Array:
		var items []string
		for item := value.Children(); item.Next(); {
			if item.Node().Kind != unstable.String {
				return "", errors.New("each item must be text in quotes")
			}
			items = append(items, string(item.Node().Data))
		}
		return strings.Join(items, ","), nil
	}
	return "", errors.New(`want a list, such as ["m1=host1", "m2=host2"]`)
}
