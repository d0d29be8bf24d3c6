// Command loadgen demonstrates, measures and tests optcommit. It starts a cluster
// and stores of its own, runs a workload on them, breaks things if asked to, and
// audits the result. docs/loadgen.md is the reference.
//
// Its parts, in the order in which a run meets them:
//
//	cli, settings   what the user asked for
//	experiment      the stages of one run; demo, sweep and compare are series of runs
//	rig, host       the system under test, on proc, network and store
//	traffic         clients, which draw from workload and record what they see
//	faults          the schedule, and its injection
//	measure         the clock, histograms and counters
//	report          text, CSV and plots
//
// The reference protocols are state machines under protocol, which site runs.
package main

import (
	"os"

	"github.com/optcommit/optcommit/loadgen/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:], os.Stdout, os.Stderr)) }
