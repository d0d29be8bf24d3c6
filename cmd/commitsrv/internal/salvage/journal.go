package salvage

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

// The journal is text. After this head, each line is a fact:
//
//	commit|abort  TRANSACTION[:NONCE]  GROUND  [PARTICIPANT]
const journalHead = "optcommit journal, version 1"

type journal struct {
	path  string
	text  []byte // as last read or written; empty if there was no file
	facts map[Subject]Fact
}

func readIfThere(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return text, err
}

func readJournal(path string) (j *journal, err error) {
	j = &journal{path: path, facts: map[Subject]Fact{}}
	if j.text, err = readIfThere(path); err != nil || j.text == nil {
		return j, err
	}
	lines := strings.Split(strings.TrimPrefix(string(j.text), "\ufeff"), "\n")
	if strings.TrimSpace(lines[0]) != journalHead {
		return nil, fmt.Errorf("%s does not start with %q in UTF-8: it is damaged, or from a later release",
			path, journalHead)
	}
	for i, line := range lines[1:] {
		if err := j.parse(strings.Fields(line)); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, i+2, err)
		}
	}
	return j, nil
}

func (j *journal) parse(fields []string) error {
	if len(fields) == 0 {
		return nil
	} else if len(fields) < 3 || len(fields) > 4 || fields[0] != "commit" && fields[0] != "abort" {
		return errors.New("want commit or abort, a transaction or a branch, a ground, and a branch's participant")
	}
	s, err := ParseSubject(fields[1])
	if _, twice := j.facts[s]; twice && err == nil {
		err = fmt.Errorf("%s has an earlier line", s)
	}
	j.facts[s] = Fact{fields[0] == "commit", Ground(fields[2]), strings.Join(fields[3:], "")}
	return err
}

// save durably replaces the journal in one step.
func (j *journal) save(facts map[Subject]Fact) error {
	text := []byte(journalHead + "\n")
	for _, s := range slices.SortedFunc(maps.Keys(facts), compareSubjects) {
		f := facts[s]
		line := strings.Join([]string{f.Outcome(), s.String(), string(f.Ground), f.Participant}, " ")
		text = append(append(text, strings.TrimSpace(line)...), '\n')
	}
	dir := filepath.Dir(j.path)
	f, err := os.CreateTemp(dir, filepath.Base(j.path)+".*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }() // fails once it has been renamed
	_, err = f.Write(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if now, err := readIfThere(j.path); err != nil || !bytes.Equal(now, j.text) {
		return cmp.Or(err, fmt.Errorf("%s has changed meanwhile: run one command at a time", j.path))
	}
	if err := os.Rename(f.Name(), j.path); err != nil {
		return err
	}
	j.text, j.facts = text, facts
	return boltfile.SyncDir(dir)
}
