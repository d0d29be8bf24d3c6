package admin_test

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver/admin"
)

func TestReportsCanBeReadBackFromTheirJSON(t *testing.T) {
	type reports struct {
		Status      admin.Status
		Txn         admin.Txn
		Participant admin.Participant
	}
	want := reports{
		admin.Status{Retention: admin.Seconds(2 * time.Minute)},
		admin.Txn{Age: admin.Seconds(1001 * time.Millisecond)},
		admin.Participant{Silent: new(admin.Seconds(3 * time.Second))},
	}
	text, err := json.Marshal(want)
	if err != nil {
		t.Fatal(err)
	}
	var got reports
	if err := json.Unmarshal(text, &got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %s as %+v, with the error %v", text, got, err)
	}
	err = json.Unmarshal([]byte(`{"age_seconds": 1e10}`), &got.Txn)
	if err == nil || !strings.Contains(err.Error(), "too long") {
		t.Errorf("an age of 300 years gave the error %v", err)
	}
}
