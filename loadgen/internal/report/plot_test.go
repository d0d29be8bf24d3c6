package report

import (
	"errors"
	"io"
	"testing"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

func TestEveryAxisCanBeDrawnAfterEachRun(t *testing.T) {
	studies := sweep.Standard(settings.Default(), nil)
	studies = append(studies, &sweep.Study{Axis: sweep.Clients, Values: []float64{1}},
		&sweep.Study{Axis: sweep.Skew, Values: []float64{0}})
	for _, st := range studies {
		for _, value := range st.Values {
			st.Points = append(st.Points,
				sweep.Point{Value: value, Result: &experiment.Result{Settings: settings.Settings{Mode: "off"}}})
			if err := errors.Join(HTML(io.Discard, []*sweep.Study{st}), SVG(io.Discard, st)); err != nil {
				t.Errorf("%s at %g: %v", st.Axis, value, err)
			}
		}
	}
}
