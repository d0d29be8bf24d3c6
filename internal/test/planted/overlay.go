package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"go/scanner"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// switchFile is added to each package that has bugs. With PLANTED_TRACE set, it
// also notes in that file each bug whose switch was read.
const switchFile = `package %s

import (
	"fmt"
	"os"
	"strconv"
	"sync"
)

var (
	plantedNumber, _ = strconv.Atoi(os.Getenv("PLANTED_BUG"))
	plantedTrace     = os.Getenv("PLANTED_TRACE")
	plantedSeen      sync.Map
)

func planted(n int) bool {
	if plantedTrace != "" {
		if _, seen := plantedSeen.LoadOrStore(n, true); !seen {
			f, _ := os.OpenFile(plantedTrace, os.O_APPEND|os.O_WRONLY|os.O_CREATE, 0o600)
			fmt.Fprintln(f, n)
			f.Close()
		}
	}
	return n == plantedNumber
}

func IF[T any](condition bool, then, otherwise T) T {
	if condition {
		return then
	}
	return otherwise
}
`

// sources is the product code of one package, by path.
type sources map[string]string

func readSources(dir string) (sources, error) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.go"))
	s := sources{}
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		s[path] = string(text)
	}
	return s, nil
}

// word is a Go token, and where it is in its text.
type word struct {
	text       string
	start, end int
}

// words leaves out all that a formatter may change: space, comments, semicolons
// and commas.
func words(text string) (all []word) {
	var s scanner.Scanner
	file := token.NewFileSet().AddFile("", -1, len(text))
	s.Init(file, []byte(text), nil, 0)
	for {
		pos, kind, literal := s.Scan()
		switch {
		case kind == token.EOF:
			return all
		case kind == token.SEMICOLON || kind == token.COMMA:
			continue
		case literal == "":
			literal = kind.String()
		}
		all = append(all, word{literal, file.Offset(pos), file.Offset(pos) + len(literal)})
	}
}

// plant puts b at the only place where its pattern is, in whichever file.
func (s sources) plant(b *bug) error {
	pattern, found := words(b.find), 0
	for path, text := range s {
		all := words(text)
		for i := 0; i+len(pattern) <= len(all); i++ {
			if !slices.EqualFunc(all[i:i+len(pattern)], pattern, func(a, b word) bool { return a.text == b.text }) {
				continue
			}
			found++
			start, end := all[i].start, all[i+len(pattern)-1].end
			code := strings.NewReplacer("@", text[start:end], "BUG", fmt.Sprintf("planted(%d)", b.number)).Replace(b.plant)
			s[path] = text[:start] + code + text[end:]
		}
	}
	if found != 1 {
		return fmt.Errorf("FAILED    %s: %s must have this once, and has it %d times: %s", b.name, b.dir, found, b.find)
	}
	return nil
}

var packageClause = regexp.MustCompile(`(?m)^package (\w+)`)

// writeOverlay plants all bugs in copies under work, and returns the file for the
// go command's -overlay.
func writeOverlay(work string, bugs []*bug) (path string, err error) {
	packages := map[string]sources{}
	var misses error
	for _, b := range bugs {
		if packages[b.dir] == nil {
			if packages[b.dir], err = readSources(b.dir); err != nil {
				return "", err
			}
		}
		misses = errors.Join(misses, packages[b.dir].plant(b))
	}
	if misses != nil {
		return "", misses
	}
	replace := map[string]string{}
	for dir, s := range packages {
		var name string
		for _, text := range s {
			name = packageClause.FindStringSubmatch(text)[1]
		}
		s[filepath.Join(dir, "planted.go")] = fmt.Sprintf(switchFile, name)
		for path, text := range s {
			replace[path] = filepath.Join(work, flatten(path))
			err = errors.Join(err, os.WriteFile(replace[path], []byte(text), 0o600))
		}
	}
	overlay, _ := json.Marshal(struct{ Replace map[string]string }{replace})
	path = filepath.Join(work, "overlay.json")
	return path, errors.Join(err, os.WriteFile(path, overlay, 0o600))
}

func flatten(path string) string { return strings.ReplaceAll(filepath.ToSlash(path), "/", "_") }
