// Package decide holds the rules by which a group decides and forgets
// transactions. A [Machine] is a pure function of the commands and stamps that it
// is given: it has no clock, no I/O and no goroutine.
//
//	                  every listed branch voted yes,          horizon passed and
//	                  every lender committed                  every writer applied
//	no record ─▶ open ─────────────────────────▶ committed ──────────────────────▶ forgotten
//	               │                                                                  ▲
//	               └─ abort request, lists differ, ─▶ aborted ─ deadline ─▶ no record ┘
//	                  deadline, a lender aborted                          (still "aborted")
//
// After its deadline no command creates a record for a transaction. That is what
// makes it safe to drop an abort: replayed votes cannot bring it back to life.
//
// A lender of which nothing else is known gets an empty open record, so it
// expires, and is timed out by the leader, like any other.
//
// The rules in voting.go serve two roles. Every member applies def-delivered commands
// to a [Machine], which keeps the outcomes. A leader also applies opt-delivered
// commands to an [Optimistic], whose commits are only opt-commits.
//
// docs/protocol.md states the rules in prose.
package decide
