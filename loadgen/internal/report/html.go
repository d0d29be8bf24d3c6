package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"runtime"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

//go:embed page.html
var pageText string

var page = template.Must(template.New("page").Parse(pageText))

type section struct {
	Title, Note, Settings, Axis string
	Legend, Plots               []figure
	Modes                       []string
	Rows                        [][]string
}

type figure struct {
	Title string
	SVG   template.HTML
}

// HTML writes a page that needs no other file and no script.
func HTML(w io.Writer, studies []*sweep.Study) error {
	data := struct {
		Machine  string
		Sections []section
	}{Machine: fmt.Sprintf("%s/%s, %d cores, %s", runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version())}
	for _, st := range studies {
		if len(st.Points) == 0 {
			continue
		}
		s := section{
			Title: st.Title, Note: st.Note, Settings: strings.Join(st.Flags, " "), Axis: st.Axis.Label(), Modes: modes(st),
		}
		for _, mode := range s.Modes {
			s.Legend = append(s.Legend,
				figure{mode, inline(keyWidth, 10, func(c draw.Canvas) { drawKey(c, vg.Point{Y: 5}, mode) })})
		}
		for _, m := range metrics {
			s.Plots = append(s.Plots, figure{m.title, inline(plotWidth, plotHeight, chart(st, m).Draw)})
		}
		for _, value := range st.Values {
			row := []string{fmt.Sprint(value)}
			for _, mode := range s.Modes {
				cell := ""
				if ys := samples(st, mode, value, metrics[0]); ys != nil {
					cell = fmt.Sprintf("%.1f", measure.Median(ys))
				}
				row = append(row, cell)
			}
			s.Rows = append(s.Rows, row)
		}
		data.Sections = append(data.Sections, s)
	}
	return page.Execute(w, data)
}

func inline(width, height vg.Length, paint func(draw.Canvas)) template.HTML {
	canvas := vgsvg.New(width, height)
	paint(draw.New(canvas))
	var svg strings.Builder
	_ = writeSVG(&svg, canvas) // writing to memory cannot fail
	return template.HTML(svg.String())
}
