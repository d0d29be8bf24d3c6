package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/optcommit/optcommit/cmd/commitsrv/internal/salvage"
)

// siteReport is what the commands under store print.
type siteReport struct {
	Lost      string         `json:"lost_cluster"`
	Stores    []storeReport  `json:"stores"`
	Branches  []branchReport `json:"branches"` // prepared when the command began, by transaction
	Undecided int            `json:"undecided"`
}

type storeReport struct {
	Participant string `json:"participant"`
	Place       string `json:"place"`
	Cluster     string `json:"cluster"`
	Prepared    int    `json:"prepared"`
}

type branchReport struct {
	Txn         string   `json:"transaction"`
	Nonce       string   `json:"nonce"`
	Participant string   `json:"participant"`
	Outcome     string   `json:"outcome"` // commit, abort or undecided
	Why         string   `json:"why"`     // for people
	Lenders     []string `json:"lenders"`
	Keys        []string `json:"keys"` // as Go string literals, since a key need not be text
}

func reportSite(site *salvage.Site, j *salvage.Judgement) siteReport {
	r := siteReport{Lost: fmt.Sprintf("%016x", site.Lost), Branches: []branchReport{}}
	for _, s := range site.Stores {
		r.Stores = append(r.Stores, storeReport{s.Participant, s.Place, fmt.Sprintf("%016x", s.Cluster), len(s.Prepared)})
		for _, b := range s.Prepared {
			row := branchReport{b.Txn.String(), fmt.Sprintf("%016x", b.Nonce), b.Participant, "", "", []string{}, []string{}}
			if f, decided := j.Facts[b.Subject]; decided {
				row.Outcome, row.Why = f.Outcome(), groundText(f)
			} else {
				row.Outcome, row.Why = "undecided", j.Doubt(b)
				r.Undecided++
			}
			for _, lender := range b.Lenders {
				row.Lenders = append(row.Lenders, lender.String())
			}
			for _, key := range b.Keys {
				row.Keys = append(row.Keys, strconv.Quote(key))
			}
			r.Branches = append(r.Branches, row)
		}
	}
	slices.SortStableFunc(r.Branches, func(a, b branchReport) int { return strings.Compare(a.Txn, b.Txn) })
	return r
}

func groundText(f salvage.Fact) string {
	switch f.Ground {
	case salvage.ByOperator:
		return "you decided"
	case salvage.ByTransaction:
		return "its transaction " + f.Outcome() + "s"
	case salvage.ByBorrower:
		return "a borrower of it commits"
	case salvage.ByLender:
		return "its lender aborts"
	default:
		return "a " + string(f.Ground) + " shows it"
	}
}

func (r siteReport) print(t table) {
	t.row("PARTICIPANT", "CLUSTER", "PREPARED", "PLACE")
	for _, s := range r.Stores {
		t.row(s.Participant, s.Cluster, s.Prepared, s.Place)
	}
	if len(r.Branches) > 0 {
		t.gap()
		t.row("TRANSACTION", "NONCE", "PARTICIPANT", "OUTCOME", "WHY")
	}
	for _, b := range r.Branches {
		t.row(b.Txn, b.Nonce, b.Participant, b.Outcome, b.Why)
	}
}
