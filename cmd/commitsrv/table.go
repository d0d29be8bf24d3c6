package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
)

// table aligns rows of cells.
type table struct{ *tabwriter.Writer }

// row shows an empty cell as "-". A cell may quote a peer, so it is kept from
// breaking the line or steering the terminal.
func (t table) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		if cell == "" {
			cell = "-"
		}
		texts[i] = strings.Map(func(r rune) rune {
			if unicode.IsControl(r) {
				return ' '
			}
			return r
		}, fmt.Sprint(cell))
	}
	fmt.Fprintln(t, strings.Join(texts, "\t"))
}

// gap ends a block of aligned rows.
func (t table) gap() { fmt.Fprintln(t) }

// show prints value as JSON, or else what text makes of it.
func show(out io.Writer, asJSON bool, value any, text func(table)) error {
	if asJSON {
		e := json.NewEncoder(out)
		e.SetIndent("", "  ")
		return e.Encode(value)
	}
	t := table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
	text(t)
	return t.Flush()
}
