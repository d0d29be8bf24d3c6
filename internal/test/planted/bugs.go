package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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
	packages, err := listPackages()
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
			if err == nil {
				err = errors.Join(packages.locate(&b.dir), packages.locate(&b.test.dir))
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w, in:\n%s", list, err, paragraph)
			}
			bugs = append(bugs, b)
			b.number = len(bugs)
		}
	}
	return bugs, nil
}

// packageDirs are the directories of the module's packages.
type packageDirs []string

func listPackages() (dirs packageDirs, err error) {
	err = filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == "testdata" || entry.Name() == ".git") {
			return fs.SkipDir
		} else if dir := filepath.Dir(path); filepath.Ext(path) == ".go" && !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
		return err
	})
	return dirs, err
}

// locate replaces the end of a package's path by all of it, so that the lists stay
// right when packages move.
func (dirs packageDirs) locate(name *string) error {
	found := slices.DeleteFunc(slices.Clone(dirs), func(dir string) bool { return !strings.HasSuffix("/"+dir, "/"+*name) })
	if len(found) == 1 {
		*name = found[0]
	} else if *name != "" {
		return fmt.Errorf("%q must name one package, and names %q", *name, found)
	}
	return nil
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
