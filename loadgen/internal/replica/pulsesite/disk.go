package pulsesite

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/optcommit/optcommit/loadgen/internal/protocol"
	"github.com/optcommit/optcommit/loadgen/internal/protocol/pulse"
	"github.com/optcommit/optcommit/loadgen/internal/replica"
)

// The values are JSON. The file lasts for one run, so only package replica gives it a version.
const (
	recordKey    = "record"
	actionPrefix = "action/" // this node's, until it commits them
)

func actionKey(a pulse.Action) string { return fmt.Sprintf("%s%016x", actionPrefix, a.Serial) }

// tag keeps an action's origin and serial in the journal.
func tag(a pulse.Action) uint64 { return a.Serial*protocol.MaxSites + uint64(a.Origin) }

func untag(tag uint64) pulse.Action {
	return pulse.Action{Origin: protocol.Site(tag % protocol.MaxSites), Serial: tag / protocol.MaxSites}
}

func load(data *replica.Data) (d pulse.Disk, err error) {
	records, err := data.Records("")
	for _, r := range records {
		if r.Key == recordKey {
			err = errors.Join(err, json.Unmarshal(r.Value, &d.Record))
		} else {
			d.Own = append(d.Own, pulse.Action{})
			err = errors.Join(err, json.Unmarshal(r.Value, &d.Own[len(d.Own)-1]))
		}
	}
	err = errors.Join(err, data.Journal(0, func(e replica.Effects) bool {
		d.Log.Add(untag(e.Tag))
		return true
	}))
	return d, err
}

func (s *Site) save(actions []pulse.Action, record *pulse.Record) (err error) {
	var records []replica.Record
	add := func(key string, v any) {
		value, failure := json.Marshal(v)
		records, err = append(records, replica.Record{Key: key, Value: value}), errors.Join(err, failure)
	}
	for _, a := range actions {
		add(actionKey(a), a)
	}
	if record != nil {
		add(recordKey, record)
	}
	if records != nil && err == nil {
		s.data.Write(records)
	}
	return err
}

// commit executes an action, and answers its client without waiting for the disk.
func (s *Site) commit(a pulse.Action) error {
	t, err := replica.DecodeTxn(a.Body)
	if err != nil {
		return err
	}
	e := t.Execute(s.data.Row)
	if e.Tag = tag(a); a.Origin != s.self {
		s.data.Write(nil, e)
		return nil
	}
	s.data.Write([]replica.Record{{Key: actionKey(a)}}, e)
	if client, ok := s.waiting[a.Serial]; ok {
		client <- e.Saw
		delete(s.waiting, a.Serial)
	}
	return nil
}

func (s *Site) commitsFrom(first uint64) (actions []pulse.Action, err error) {
	if first == s.data.Applied() {
		return nil, nil
	}
	err = s.data.Journal(first, func(e replica.Effects) bool {
		a := untag(e.Tag)
		a.Body = e.Encode()
		actions = append(actions, a)
		return true
	})
	return actions, err
}
