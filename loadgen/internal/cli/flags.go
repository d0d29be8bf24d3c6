package cli

import (
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/workload"
)

// bindSettings adds the flags that all experiments share. The function that it
// returns gives the parsed settings, not yet completed.
func bindSettings(f *pflag.FlagSet) func() settings.Settings {
	s := settings.Default()
	duration := func(m *measure.Millis, name, usage string) {
		f.DurationVar((*time.Duration)(m), name, time.Duration(*m), usage)
	}
	var kinds []string
	f.SortFlags = false
	f.StringVar(&s.Name, "workload", s.Name, strings.Join(workload.Names, ", "))
	f.IntVar(&s.Clients, "clients", s.Clients, "transactions that may run at once")
	f.Float64Var(&s.Rate, "rate", 0, "start this many transactions a second (default: a closed loop)")
	f.Float64Var(&s.Skew, "skew", 0, "Zipf exponent for bank and ycsb; 0 is uniform")
	duration(&s.Duration, "duration", "length of the measured window")
	duration(&s.Warmup, "warmup", "load before the window, which is not counted")
	duration(&s.Delay, "delay", "one-way delay between any two parties")
	duration(&s.ReplicaDelay, "replica-delay", "one-way delay between members (default: --delay)")
	f.Uint64Var(&s.Seed, "seed", s.Seed, "seed of the transactions and the fault schedule")
	f.IntVar(&s.Keys, "keys", s.Keys, "accounts of bank, or keys of ycsb")
	f.IntVar(&s.Participants, "participants", 0, "number of stores (default 3, or 2 for null and hotspot)")
	f.IntVar(&s.Size, "size", s.Size, "keys in a ycsb transaction")
	f.Float64Var(&s.Writes, "writes", s.Writes, "share of those keys that are written")
	f.BoolVar(&s.Ordered, "ordered", false, "take locks in one global order")
	f.StringVar(&s.Store, "store", s.Store, strings.Join(settings.Stores, ", "))
	f.StringArrayVar(&s.PostgresURLs, "postgres", nil, "`URL` of an existing database; may be repeated (default: throwaway servers)")
	f.StringArrayVar(&s.MySQLURLs, "mysql", nil, "`URL` of an existing database; may be repeated (default: throwaway servers)")
	f.StringSliceVar(&kinds, "faults", nil, "all, or `kinds` from kill-leader, kill-member, kill-participant,\nkill-initiator, kill-all, pause, partition, loss, lose-votes, kill-database")
	duration(&s.FaultInterval, "fault-interval", "time from one fault to the next")
	f.BoolVar(&s.Processes, "processes", false, "give every party its own process, as --faults does")
	f.IntVar(&s.Members, "members", 0, "1, 3 or 5 (default 3)")
	duration(&s.Timeout, "timeout", "limit on each attempt (default 10s, or 3s with --faults)")
	duration(&s.ElectionTimeout, "election-timeout", "of the members (default: the server's)")
	duration(&s.Retention, "retention", "how long members keep outcomes (default: the server's)")
	f.IntVar(&s.MaxDepth, "max-depth", 0, "longest chain of borrowers (default: the store's)")
	f.StringSliceVar(&s.Cluster, "cluster", nil, "drive the existing cluster at these `addresses`")
	f.StringVar(&s.Certs, "certs", "", "`directory` of a participant certificate for --cluster, valid for any name")
	return func() settings.Settings {
		if !f.Changed("replica-delay") {
			s.ReplicaDelay = s.Delay
		}
		for _, kind := range kinds {
			s.Faults = append(s.Faults, faults.Kind(kind))
		}
		for i := range s.Cluster {
			s.Cluster[i] = strings.TrimSpace(s.Cluster[i])
		}
		return s
	}
}
