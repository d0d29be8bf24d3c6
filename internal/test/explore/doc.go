// Package explore has only tests. They drive the production state machines of
// packages decide, branch and locktable, with no goroutines and no clock, through
// every interleaving of a small case and through seeded random larger ones.
//
//	clients ── call, receipt ──▶ store, store…     locktable.Table, branch.Machine
//	   │                           │    ▲
//	   └───────── command ─────────┤    │ notice
//	                               ▼    │
//	                               group           decide.Machine: decided, ahead, follower
//
// The three kinds of node stand in for the shells: commitserver, participantlib
// and kvstore. A bug in a shell is not found here, and neither is one in Raft,
// which is a queue between opt-delivery and def-delivery. The network is harsher
// than multicast: it also reorders, repeats and loses one sender's commands.
//
// Time stands still while anything else can happen, unless a fault says
// otherwise. A run ends when the group has forgotten everything.
//
// Half of the random runs, and some small cases, give hints: branches vote early, and
// the callee of a last call closes the list. That call may be repeated, or lose its reply.
//
// # Checks
//
// A write appends its transaction's letter to the value that it read, so a value
// is its own history.
//
//   - At every step: an outcome never changes; an opt-commit is right unless the
//     leader changed; lenders are applied first; replicas are equal, also after a
//     snapshot is restored; no shared branch commits with an unlisted visit.
//   - Once the timers have run out: every branch at a live store has ended,
//     whoever else is dead. A path that never gets there fails too.
//   - At the end: the disks hold exactly the committed writes, clients were told
//     the truth, and the transactions are strictly serializable.
//
// # Running
//
//	go test ./internal/test/explore                          a share, for CI
//	go test ./internal/test/explore -run Random -seed 42 -v  one run, step by step
//	scripts/soak.d/explore                              all of it
package explore
