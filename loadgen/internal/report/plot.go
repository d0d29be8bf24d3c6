package report

import (
	"fmt"
	"image/color"
	"io"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/optcommit/optcommit/loadgen/internal/experiment"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/sweep"
)

// The size of a plot, in points.
const plotWidth, plotHeight = 330, 200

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
	{color.RGBA{120, 60, 170, 255}, draw.PlusGlyph{}},
	{color.RGBA{140, 110, 60, 255}, draw.SquareGlyph{}},
}

// SVG writes a study's throughput as a picture that stands alone: with a title, a
// legend, and a white ground for dark pages.
func SVG(w io.Writer, st *sweep.Study) error {
	const margin, row, gap = 10, 15, 16
	p, names := chart(st, metrics[0]), modes(st)
	text := p.X.Label.TextStyle
	text.XAlign, text.YAlign = draw.XLeft, draw.YCenter

	var keys []vg.Point // from the start of the title
	next := vg.Point{Y: -row}
	for _, mode := range names {
		width := keyWidth + text.Width(mode) + gap
		if next.X+width > plotWidth {
			next = vg.Point{Y: next.Y - row}
		}
		keys = append(keys, next)
		next.X += width
	}
	top := margin - next.Y + row
	canvas := vgsvg.New(plotWidth+2*margin, top+plotHeight+margin)
	c := draw.New(canvas)
	c.SetColor(color.White)
	c.Fill(c.Path())
	p.Draw(draw.Crop(c, margin, -margin, margin, -top))
	title := vg.Point{X: margin, Y: c.Max.Y - margin}
	c.FillText(text, title, metrics[0].title+": "+st.Title)
	for i, mode := range names {
		at := title.Add(keys[i])
		drawKey(c, at, mode)
		c.FillText(text, at.Add(vg.Point{X: keyWidth + 3}), mode)
	}

	return writeSVG(w, canvas)
}

// writeSVG drops the XML prologue, and names fonts for machines that lack the one
// with which the text was measured. The plotting library escapes all text.
func writeSVG(w io.Writer, c *vgsvg.Canvas) error {
	var text strings.Builder
	if _, err := c.WriteTo(&text); err != nil {
		return err
	}
	_, svg, _ := strings.Cut(text.String(), "<svg")
	_, err := io.WriteString(w,
		"<svg"+strings.ReplaceAll(svg, "font-family:Liberation Sans", "font-family:Liberation Sans,Arial,sans-serif"))
	return err
}

const keyWidth = 20

// drawKey draws a mode's line and glyph for a legend, to the right of a point.
func drawKey(c draw.Canvas, at vg.Point, mode string) {
	line, glyph := style(mode)
	c.StrokeLine2(line, at.X, at.Y, at.X+keyWidth, at.Y)
	c.DrawGlyph(glyph, vg.Point{X: at.X + keyWidth/2, Y: at.Y})
}

// modes returns those that a study has run, in their order.
func modes(st *sweep.Study) (names []string) {
	for _, p := range st.Points {
		if !slices.Contains(names, p.Result.Mode) {
			names = append(names, p.Result.Mode)
		}
	}
	return names
}

func samples(st *sweep.Study, mode string, value float64, m metric) (ys []float64) {
	for _, p := range st.Points {
		if p.Result.Mode == mode && p.Value == value {
			ys = append(ys, m.of(p.Result))
		}
	}
	return ys
}

// style gives a mode the same look in every plot.
func style(mode string) (draw.LineStyle, draw.GlyphStyle) {
	l := looks[slices.Index(settings.AllModes, mode)%len(looks)]
	return draw.LineStyle{Color: l.color, Width: 1.4}, draw.GlyphStyle{Color: l.color, Radius: 3.2, Shape: l.glyph}
}

func chart(st *sweep.Study, m metric) *plot.Plot {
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
	// The axis is whole from the first run on. Around one point it could reach 0,
	// which has no logarithm.
	p.X.Min, p.X.Max = slices.Min(st.Values), slices.Max(st.Values)
	if p.X.Tick.Marker = ticks; st.Axis == sweep.Clients && len(st.Values) > 1 {
		p.X.Scale = plot.LogScale{}
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)
	for _, mode := range modes(st) {
		var medians plotter.XYs
		lineStyle, glyphStyle := style(mode)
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
	return p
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
