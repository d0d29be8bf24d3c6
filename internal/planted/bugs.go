package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// bug is one paragraph of a list. It has either a test or a reason why it is harmless.
type bug struct {
	number int // from 1, across all lists
	name   string

	dir         string // of the package that it goes into
	find, plant string

	test     test
	says     *regexp.Regexp // what the test's output must have
	harmless string
}

// test is a top-level test of the package in dir.
type test struct{ dir, name string }

func (t test) String() string { return t.dir + " " + t.name }

// readBugs reads all lists in dir.
func readBugs(dir string) (bugs []*bug, err error) {
	lists, err := filepath.Glob(filepath.Join(dir, "*.txt"))
	if err != nil {
		return nil, err
	}
	for _, list := range lists {
		text, err := os.ReadFile(list)
		if err != nil {
			return nil, err
		}
		for paragraph := range strings.SplitSeq(comment.ReplaceAllString(string(text), ""), "\n\n") {
			if paragraph = strings.TrimSpace(paragraph); paragraph == "" {
				continue
			}
			b, err := parseBug(paragraph)
			if err != nil {
				return nil, fmt.Errorf("%s: %w, in:\n%s", list, err, paragraph)
			}
			bugs = append(bugs, b)
			b.number = len(bugs)
		}
	}
	return bugs, nil
}

var (
	comment      = regexp.MustCompile(`(?m)^#.*\n`)
	continuation = regexp.MustCompile(`\n[ \t]+`)
)

func parseBug(paragraph string) (_ *bug, err error) {
	b := &bug{says: regexp.MustCompile(`_test\.go:\d+: .*|panic: .*`)}
	for line := range strings.Lines(continuation.ReplaceAllString(paragraph, " ")) {
		key, value, _ := strings.Cut(line, " ")
		switch value = strings.TrimSpace(value); key {
		case "bug":
			b.name = value
		case "in":
			b.dir = value
		case "find":
			b.find = value
		case "plant":
			b.plant = value
		case "test":
			b.test.dir, b.test.name, _ = strings.Cut(value, " ")
		case "says":
			if b.says, err = regexp.Compile(value); err != nil {
				return nil, err
			}
		case "harmless":
			b.harmless = value
		default:
			return nil, fmt.Errorf("unknown key %q", key)
		}
	}
	if b.name == "" || b.dir == "" || b.find == "" || !strings.Contains(b.plant, "BUG") {
		return nil, errors.New(`a bug needs "bug", "in", "find", and a "plant" that uses BUG`)
	}
	return b, nil
}
