package monitor

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/optcommit/optcommit/commitserver/admin"
)

//go:embed page.html page.css page.js
var assets embed.FS

var numbers = message.NewPrinter(language.English)

var pageTemplate = template.Must(template.New("page.html").Funcs(template.FuncMap{
	"count": numbers.Sprint,
	"rate": func(r float64) string {
		if r > 0 && r < 10 {
			return numbers.Sprintf("%.1f", r)
		}
		return numbers.Sprintf("%.0f", r)
	},
}).ParseFS(assets, "page.html"))

// view is what the page shows.
type view struct {
	Status     admin.Status
	Problem    string
	Activity   activity
	Stuck      admin.TxnList
	StuckAfter time.Duration
	Version    string
	Expiry     time.Time
}

// Unready counts the members that are down or behind.
func (v view) Unready() (n int) {
	for _, m := range v.Status.Members {
		if !m.Ready {
			n++
		}
	}
	return n
}

func (m *Monitor) page(w http.ResponseWriter, _ *http.Request) {
	status := m.config.Member.Report()
	var page bytes.Buffer
	err := pageTemplate.Execute(&page, view{
		Status: status, Problem: m.problem(status), Activity: m.history.activity(),
		Stuck: m.stuckTxns(), StuckAfter: stuckAfter,
		Version: m.config.Version, Expiry: m.config.Identity.Claims().NotAfter.UTC(),
	})
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = page.WriteTo(w)
}
