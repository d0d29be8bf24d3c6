package replica

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/loadgen/internal/store"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func transfer(id string) Txn {
	return Txn{ID: id, Plan: workload.Plan{
		{Participant: 1, Ops: []workload.Op{{Key: 1, Write: true, Add: -5}, {Key: 300}}},
		{Participant: 0, Ops: []workload.Op{{Key: 0, Write: true, Add: 5}}},
	}}
}

func TestOnlyAWholeTransactionDecodes(t *testing.T) {
	b := transfer("a").Encode()
	if got, err := DecodeTxn(b); err != nil || !reflect.DeepEqual(got, transfer("a")) {
		t.Errorf("got %v, %v", got, err)
	}
	for n := range b {
		if _, err := DecodeTxn(b[:n]); err == nil {
			t.Errorf("the first %d bytes decode", n)
		}
	}
}

func TestACrashKeepsWhatWasSyncedAndNothingTentative(t *testing.T) {
	path := filepath.Join(t.TempDir(), "data")
	d, err := OpenData(t.Context(), path)
	check(t, err)
	d.Write([]Record{{"log/1", []byte("x")}, {"log/2", []byte{}}, {"other", []byte("y")}}, transfer("a").Execute(d.Row))
	transfer("undone").Execute(d.Row)
	second := transfer("b").Execute(d.Row)
	d.Write([]Record{{Key: "log/1"}}, second)
	check(t, d.Sync(t.Context()))
	d.Write([]Record{{"log/3", []byte("z")}}, transfer("lost").Execute(d.Row))
	check(t, d.Close())

	d, err = OpenData(t.Context(), path)
	check(t, err)
	defer d.Close()
	want := []store.Row{{Key: 0, Amount: 10, Writer: "b"}, {Key: 1, Amount: -10, Writer: "b"}}
	if got := d.Rows(); !reflect.DeepEqual(got, want) || d.Applied() != 2 {
		t.Errorf("%d commits left %v", d.Applied(), got)
	}
	if got, err := d.Records("log/"); err != nil || !reflect.DeepEqual(got, []Record{{"log/2", []byte{}}}) {
		t.Errorf("got %v, %v", got, err)
	}
	var journal []Effects
	check(t, d.Journal(1, func(e Effects) bool { journal = append(journal, e); return true }))
	if !reflect.DeepEqual(journal, []Effects{second}) || !reflect.DeepEqual(second.Saw, []string{"a", "", "a"}) {
		t.Errorf("the journal ends with %v, want %v", journal, second)
	}
}

// slowDisk takes a second for each write, and then fails with err.
type slowDisk struct {
	writes int
	err    error
}

func (d *slowDisk) Write(_ string, synced bool, write func() error) error {
	if d.writes++; !synced {
		return errors.New("a write is not synced")
	}
	time.Sleep(time.Second)
	return errors.Join(d.err, write())
}

func TestSyncsShareWritesAndReportAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := new(slowDisk)
		d, err := OpenData(boltfile.WithDisk(t.Context(), disk), filepath.Join(t.TempDir(), "data"))
		check(t, err)
		defer d.Close()
		disk.writes = 0
		var waiting sync.WaitGroup
		for range 20 {
			d.Write(nil, transfer("a").Execute(d.Row))
			waiting.Go(func() { check(t, d.Sync(t.Context())) })
			synctest.Wait()
		}
		if waiting.Wait(); disk.writes != 2 {
			t.Errorf("%d writes, want one for the first commit and one for the rest", disk.writes)
		}
		disk.err = os.ErrPermission
		d.Write(nil, transfer("b").Execute(d.Row))
		if err := d.Sync(t.Context()); !errors.Is(err, disk.err) {
			t.Errorf("got %v", err)
		}
	})
}
