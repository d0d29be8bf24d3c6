package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

// entry is one line of the log.
type entry struct {
	Op     string                  // "label", "prepare", "commit" or "rollback"
	Label  string                  `json:",omitzero"`
	ID     participantlib.BranchID `json:",omitzero"`
	Order  uint64                  `json:",omitzero"`
	Writes []locks.Write           `json:",omitzero"`
}

// disk stands for your own storage. It is a log, and the state that replaying the log gives.
// So one entry changes the state atomically, and entries become durable in order.
type disk struct {
	syncMu sync.Mutex // comes before mu, which is never held during I/O
	file   *os.File
	err    error // after a failed write or sync, nothing is known to be durable

	mu       sync.Mutex
	unsynced []entry
	label    string
	data     map[string][]byte
	records  map[participantlib.BranchID]entry
}

func openDisk(path string) (*disk, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	d := &disk{file: file, data: map[string][]byte{}, records: map[participantlib.BranchID]entry{}}
	if err := errors.Join(d.replay(), syncDir(filepath.Dir(path))); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return d, nil
}

func (d *disk) replay() error {
	text, err := io.ReadAll(d.file)
	if err != nil {
		return err
	}
	end := int64(bytes.LastIndexByte(text, '\n') + 1) // a crash can leave half a line
	for line := range bytes.Lines(text[:end]) {
		var e entry
		if err := json.Unmarshal(line, &e); err != nil {
			return err
		}
		d.add(e)
	}
	d.unsynced = nil
	_, err = d.file.Seek(end, io.SeekStart)
	return errors.Join(err, d.file.Truncate(end), d.file.Sync())
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" { // directories cannot be synced there
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// add changes the state at once. The change is durable after the next sync.
func (d *disk) add(e entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, prepared := d.records[e.ID]; !prepared && (e.Op == "commit" || e.Op == "rollback") {
		return
	}
	d.unsynced = append(d.unsynced, e)
	switch e.Op {
	case "label":
		d.label = e.Label
	case "prepare":
		d.records[e.ID] = e
	case "commit":
		for _, w := range d.records[e.ID].Writes {
			d.data[w.Key] = w.Value
		}
		delete(d.records, e.ID)
	case "rollback":
		delete(d.records, e.ID)
	}
}

func (d *disk) sync() error {
	d.syncMu.Lock()
	defer d.syncMu.Unlock()
	d.mu.Lock()
	entries := d.unsynced
	d.unsynced = nil
	d.mu.Unlock()
	for _, e := range entries {
		if d.err == nil {
			d.err = json.NewEncoder(d.file).Encode(e)
		}
	}
	if d.err == nil && len(entries) > 0 {
		d.err = d.file.Sync()
	}
	return d.err
}

func (d *disk) get(key string) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.data[key]
}

func (d *disk) getLabel() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.label
}

func (d *disk) prepared() []entry {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(d.records))
}
