package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"image/color"
	"io"
	"math"
	"runtime"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

//go:embed page.html
var pageText string

var page = template.Must(template.New("page").Parse(pageText))

type metric struct {
	title string
	of    func(*experiment.Result) float64
}

var metrics = []metric{
	{"Commits a second", func(r *experiment.Result) float64 { return r.TPS }},
	{"Median latency (ms)", func(r *experiment.Result) float64 { return r.Latency.P50.Float() }},
	{"Median lock hold time (ms)", func(r *experiment.Result) float64 { return r.LockHold.P50.Float() }},
	{"Aborted attempts (%)", func(r *experiment.Result) float64 {
		return 100 * float64(r.Aborted) / float64(max(r.Aborted+r.Committed, 1))
	}},
}

// look tells modes apart by shape as well as colour, since lines often coincide.
type look struct {
	color color.RGBA
	glyph draw.GlyphDrawer
}

var looks = []look{
	{color.RGBA{213, 94, 0, 255}, draw.SquareGlyph{}},
	{color.RGBA{230, 159, 0, 255}, draw.TriangleGlyph{}},
	{color.RGBA{0, 114, 178, 255}, draw.CircleGlyph{}},
	{color.RGBA{0, 158, 115, 255}, draw.PyramidGlyph{}},
	{color.RGBA{70, 70, 70, 255}, draw.CrossGlyph{}},
	{color.RGBA{204, 121, 167, 255}, draw.RingGlyph{}},
	{color.RGBA{86, 180, 233, 255}, draw.BoxGlyph{}},
}

type section struct {
	Title, Note, Settings, Axis string
	Legend                      template.HTML
	Plots                       []figure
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
		s := section{Title: st.Title, Note: st.Note, Settings: describe(st), Axis: st.Axis.Label()}
		for _, p := range st.Points {
			if !slices.Contains(s.Modes, p.Result.Mode) {
				s.Modes = append(s.Modes, p.Result.Mode)
			}
		}
		s.Legend = legend(s.Modes)
		for _, m := range metrics {
			svg, err := chart(st, s.Modes, m)
			if err != nil {
				return err
			}
			s.Plots = append(s.Plots, figure{m.title, svg})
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

// describe lists the settings that a study holds still.
func describe(st *sweep.Study) string {
	r := st.Points[0].Result
	words := []string{"--workload", r.Name, "--store", r.Store, "--duration", r.Duration.String()}
	add := func(axis sweep.Axis, value any) {
		if axis != st.Axis {
			words = append(words, fmt.Sprint("--", axis, " ", value))
		}
	}
	add(sweep.Clients, r.Clients)
	add(sweep.Skew, r.Skew)
	add(sweep.Delay, r.Delay)
	if st.Axis != sweep.Delay || st.PinReplicas {
		add(sweep.ReplicaDelay, r.ReplicaDelay)
	}
	if r.Rate > 0 {
		add("rate", r.Rate)
	}
	return strings.Join(words, " ")
}

func samples(st *sweep.Study, mode string, value float64, m metric) (ys []float64) {
	for _, p := range st.Points {
		if p.Result.Mode == mode && p.Value == value {
			ys = append(ys, m.of(p.Result))
		}
	}
	return ys
}

func style(series int) (draw.LineStyle, draw.GlyphStyle) {
	l := looks[series%len(looks)]
	return draw.LineStyle{Color: l.color, Width: 1.4}, draw.GlyphStyle{Color: l.color, Radius: 3.2, Shape: l.glyph}
}

func chart(st *sweep.Study, modes []string, m metric) (template.HTML, error) {
	p := plot.New()
	p.X.Label.Text = st.Axis.Label()
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font.Variant, axis.Tick.Label.Font.Variant = "Sans", "Sans"
		axis.Label.TextStyle.Font.Size = 10
	}
	var ticks plot.ConstantTicks
	for _, value := range st.Values {
		ticks = append(ticks, plot.Tick{Value: value, Label: fmt.Sprint(value)})
	}
	if p.X.Tick.Marker = ticks; st.Axis == sweep.Clients && len(st.Values) > 1 {
		p.X.Scale = plot.LogScale{}
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)
	for i, mode := range modes {
		var medians plotter.XYs
		lineStyle, glyphStyle := style(i)
		for _, value := range st.Values {
			if ys := samples(st, mode, value, m); ys != nil {
				medians = append(medians, plotter.XY{X: value, Y: measure.Median(ys)})
				span := plotter.XYs{{X: value, Y: slices.Min(ys)}, {X: value, Y: slices.Max(ys)}}
				p.Add(&plotter.Line{XYs: span, LineStyle: draw.LineStyle{Color: lineStyle.Color, Width: 0.7}})
			}
		}
		p.Add(&plotter.Line{XYs: medians, LineStyle: lineStyle}, &plotter.Scatter{XYs: medians, GlyphStyle: glyphStyle})
	}
	p.Y.Min, p.Y.Max = 0, max(p.Y.Max*1.08, 1)
	p.Y.Tick.Marker = roundTicks(p.Y.Max)
	canvas := vgsvg.New(330, 200)
	p.Draw(draw.New(canvas))
	return inline(canvas)
}

// roundTicks marks three to six round numbers from zero up to top.
func roundTicks(top float64) (ticks plot.ConstantTicks) {
	step := math.Pow(10, math.Floor(math.Log10(top))-1)
	for _, factor := range []float64{2, 2.5, 2, 2} {
		if top/step >= 6 {
			step *= factor
		}
	}
	for i := 0.0; i*step <= top; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: fmt.Sprintf("%.6g", i*step)})
	}
	return ticks
}

func legend(modes []string) template.HTML {
	var all template.HTML
	for i, mode := range modes {
		canvas := vgsvg.New(24, 10)
		c := draw.New(canvas)
		lineStyle, glyphStyle := style(i)
		c.StrokeLine2(lineStyle, 0, 5, 24, 5)
		c.DrawGlyph(glyphStyle, vg.Point{X: 12, Y: 5})
		svg, _ := inline(canvas) // writing to memory cannot fail
		all += "<span>" + svg + " " + template.HTML(template.HTMLEscapeString(mode)) + "</span>"
	}
	return all
}

// inline drops the XML prologue. The plotting library escapes all text.
func inline(c *vgsvg.Canvas) (template.HTML, error) {
	var buf bytes.Buffer
	if _, err := c.WriteTo(&buf); err != nil {
		return "", err
	}
	_, svg, _ := strings.Cut(buf.String(), "<svg")
	return template.HTML("<svg" + svg), nil
}
