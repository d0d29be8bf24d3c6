package cli

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/loadgen/internal/faults"
	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

const (
	replicaDelayUsage = "one-way delay between members, or between replicas (default: --delay)"
	earlyPrepareUsage = "let each store prepare as soon as its work is done (the hints DoneHere and Last)"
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
	f.StringVar(&s.Name, "workload", s.Name,
		"bank (transfers), hotspot (one hot key), ycsb (reads and writes),\n"+
			"ranges (scans, inserts and deletes) or null (the commit service alone)")
	f.IntVar(&s.Clients, "clients", s.Clients, "transactions that may run at once")
	f.Float64Var(&s.Rate, "rate", 0, "start this many transactions a second (default: a closed loop)")
	f.Float64Var(&s.Skew, "skew", 0, "Zipf exponent for bank, ycsb and ranges: 0 is uniform, 0.99 is heavy contention")
	duration(&s.Duration, "duration", "length of the measured window")
	duration(&s.Warmup, "warmup", "load before the window, which is not counted")
	f.Int64Var(&s.MinCommits, "min-commits", 0, "lengthen the window until this many transactions have committed")
	duration(&s.Delay, "delay", "one-way delay between any two parties")
	duration(&s.ReplicaDelay, "replica-delay", replicaDelayUsage)
	duration(&s.Jitter, "jitter", "delay each packet by up to this much more; implies --processes")
	f.Uint64Var(&s.Seed, "seed", s.Seed, "seed of the transactions and the fault schedule")
	f.IntVar(&s.Keys, "keys", s.Keys, "accounts of bank, or keys of ycsb and ranges")
	f.IntVar(&s.Participants, "participants", 0,
		"stores over which the keys are spread (default 3, or 2 for null and hotspot)")
	f.IntVar(&s.Size, "size", s.Size, "keys in a ycsb transaction, or in a scan of ranges")
	f.Float64Var(&s.Writes, "writes", s.Writes, "share of a ycsb transaction's keys that are written")
	f.BoolVar(&s.Ordered, "ordered", false, "take locks in one global order, so that none deadlock")
	f.BoolVar(&s.EarlyPrepare, "early-prepare", false, earlyPrepareUsage)
	f.StringVar(&s.Store, "store", s.Store, "kind of every participant: "+strings.Join(settings.Stores, ", "))
	f.StringArrayVar(&s.PostgresURLs, "postgres", nil,
		"existing database, as a `URL` postgres://USER@HOST:PORT/DATABASE;\nmay be repeated (default: throwaway servers)")
	f.StringArrayVar(&s.MySQLURLs, "mysql", nil, "the same, as a `URL` mysql://USER@HOST:PORT/DATABASE")
	f.StringSliceVar(&kinds, "faults", nil, "all, or `kinds` from kill-leader, kill-member, kill-participant,\n"+
		"kill-initiator, kill-all, pause, partition, loss, throttle, lose-votes,\nkill-database")
	duration(&s.FaultInterval, "fault-interval", "time from one fault to the next")
	f.BoolVar(&s.Processes, "processes", false, "give every party its own process, as --faults does")
	f.BoolVar(&s.Tokens, "tokens", false, "give each store its own client, and call it with tokens, as --delay does")
	f.IntVar(&s.IdleClients, "idle-clients", 0,
		"connect this many more clients, each with a kv store, and give them no work")
	duration(&s.IdleTime, "idle-time", "before the load, rest this long, and then measure idle processes for as\n"+
		"long again (default 20s with --idle-clients)")
	f.IntVar(&s.Members, "members", 0, "size of the cluster: 1, 3 or 5 (default 3)")
	duration(&s.Timeout, "timeout", "limit on each attempt (default 10s, or 3s with --faults)")
	duration(&s.ElectionTimeout, "election-timeout",
		"silence after which members replace a leader; a reference protocol\n"+
			"suspects a peer after twice as long (default 200ms)")
	duration(&s.Retention, "retention", "how long members keep outcomes (default: the server's)")
	f.IntVar(&s.MaxDepth, "max-depth", 0, "longest chain of borrowers (default: the store's)")
	f.StringSliceVar(&s.Cluster, "cluster", nil, "drive the existing cluster at these `addresses`, HOST:PORT,...")
	f.StringVar(&s.Certs, "certs", "",
		"`directory` of a certificate for --cluster, such as that of\n\"commitsrv certs participant loadgen --stores '*'\"")
	return func() settings.Settings {
		if !f.Changed("replica-delay") {
			s.ReplicaDelay = s.Delay
		}
		for _, kind := range kinds {
			s.Faults = append(s.Faults, faults.Kind(settings.Word(kind)))
		}
		for i := range s.Cluster {
			s.Cluster[i] = strings.TrimSpace(s.Cluster[i])
		}
		return s
	}
}

// bindVariant adds the flags of the reference protocols.
func bindVariant(f *pflag.FlagSet) *settings.Variant {
	v := new(settings.Variant)
	f.IntVar(&v.Replicas, "replicas", 0, "copies of the data, for conflict-classes and pulse (default 3),\n"+
		"and for selfcommit and 2pc-direct (default: no replication)")
	f.StringVar((*string)(&v.Topology), "topology", "",
		"for pulse: mesh, grid, ring, tree or star (default mesh, or grid above 16 replicas)")
	f.IntSliceVar(&v.Weights, "weights", nil, "for pulse: each replica's weight in a quorum (default 1 each)")
	f.DurationVar((*time.Duration)(&v.Work), "work", 0, "for conflict-classes: the time that each execution takes")
	f.BoolVar(&v.Pessimistic, "pessimistic", false, "for conflict-classes: execute only once the order is certain")
	f.BoolVar(&v.NoReorder, "no-reorder", false,
		"for conflict-classes with --work: after a wrong order, always undo the work")
	f.BoolVar(&v.Quorum, "quorum", false, "for 3pc: decide only with a majority")
	f.StringVar((*string)(&v.LogLevel), "log-level", "",
		"for tunable-3pc: what survives a crash: none, optimistic or full (default full)")
	f.Func("txn-timeout", "for tunable-3pc: the `time` after which a participant decides alone (default infinite)",
		func(text string) error {
			if text = settings.Word(text); text == "infinite" {
				v.TxnTimeout = 0
				return nil
			}
			d, err := time.ParseDuration(text)
			if err != nil || d <= 0 {
				return errors.New("want infinite, or a time above zero such as 500ms")
			}
			v.TxnTimeout = measure.Millis(d)
			return nil
		})
	return v
}
