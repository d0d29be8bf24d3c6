package monitor

import (
	"io/fs"
	"os"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/multicast/member"
)

func (m *Monitor) collect(s scrape) {
	status := m.config.Member.Report()
	s.gauge("info", "Always 1; the labels name the member, its cluster and its version.", 1,
		labels{"member": status.Member, "cluster": status.Cluster, "version": m.config.Version})
	s.gauge("ready", "Whether /readyz succeeds.", one(m.problem(status) == ""), nil)
	s.gauge("leading", "Whether this member leads.", one(status.Leading), nil)
	s.gauge("term", "The Raft term, which each election raises.", float64(status.Term), nil)
	s.gauge("applied_index", "The last log entry applied.", float64(status.Applied), nil)
	s.gauge("clients", "Connected client processes.", float64(status.Clients), nil)
	s.certificate(m.config.Identity)
	s.gauge("data_dir_bytes", "The size of the files in the data directory.", float64(sizeOf(m.config.Dir)), nil)
	for _, p := range status.Members {
		s.gauge("peer_ready", "Whether a member is reachable from this one, and ready.", one(p.Ready),
			labels{"peer": p.Name})
		s.gauge("peer_lag_entries", "Log entries by which a member trails the most up to date one, as last heard.",
			float64(p.Lag), labels{"peer": p.Name})
	}

	stats := m.config.Member.Stats()
	s.counter("commits_total", "The cluster's commits since this member was first ready.", stats.Commits, nil)
	for reason, n := range stats.Refused {
		s.counter("refused_connections_total", "Connections that this member has refused.", n, labels{"reason": reason})
	}
	for reason, n := range stats.Aborts {
		s.counter("aborts_total", "The cluster's aborts since this member was first ready.", n, labels{"reason": reason})
	}
	s.histogram("confirmation_seconds", "Time from opt-commit to confirmation, while this member leads.",
		confirmations(stats), nil)
	s.histogram("decision_seconds", "Time from the first vote to the commit, while this member leads.",
		stats.Decisions, nil)
	s.histogram("log_sync_seconds", "Time to write to the log and sync it.", stats.Timings.LogSyncs, nil)
	for peer, h := range stats.Timings.RoundTrips {
		s.histogram("peer_round_trip_seconds", "Samples of the round trip to another member.", h, labels{"peer": peer})
	}

	for state, n := range map[string]int{"open": status.Open, "unapplied": status.Unapplied, "in_doubt": status.InDoubt} {
		s.gauge("transactions", "Unfinished transactions.", float64(n), labels{"state": state})
	}
	s.gauge("stuck_transactions", "Transactions unfinished for "+stuckAfter.String()+" or more.",
		float64(m.stuckTxns().Total), nil)
	s.gauge("retained_outcomes", "Outcomes that the cluster remembers.", float64(status.Retained), nil)
	s.gauge("retention_seconds", "The retention period in the log.", time.Duration(status.Retention).Seconds(), nil)
}

func (s scrape) certificate(identity *certs.Identity) {
	s.gauge("certificate_expiry_timestamp_seconds", "When the certificate in use expires.",
		float64(identity.Claims().NotAfter.Unix()), nil)
}

func confirmations(s commitserver.Stats) member.Histogram {
	return member.Histogram{Count: s.Confirmed, Sum: s.ConfirmTime, Within: s.ConfirmedWithin}
}

// sizeOf passes over what it cannot read, such as lost+found or a snapshot that is being deleted.
func sizeOf(dir string) (size int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
