package sweep

import (
	"strings"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

func TestDefaultModesFitTheStoresAndTheCluster(t *testing.T) {
	for want, change := range map[string]func(*settings.Settings){
		"off hold chain eager 2pc": func(s *settings.Settings) { s.Members = 5 },
		"off 2pc":                  func(s *settings.Settings) { s.Store = " Postgres" },
		"off hold chain eager":     func(s *settings.Settings) { s.Cluster, s.Certs = []string{"127.0.0.1:1"}, "certs" },
	} {
		st := Study{Base: settings.Default(), Axis: Clients}
		change(&st.Base)
		if got := strings.Join(Modes(st.Base), " "); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		for mode := range strings.FieldsSeq(want) {
			if _, err := st.settings(mode, 1, 0); err != nil {
				t.Errorf("%s: %v", mode, err)
			}
		}
	}
}
