// Package salvage finishes the prepared branches of a cluster that is lost with all its
// disks, and moves the stores to a new cluster. docs/repair.md has the runbook.
//
// No store records a transaction's list of branches, and a store forgets a commit soon
// after it. So a branch that is absent proves nothing: it may have committed, rolled back,
// only read, or be in a store that nobody has listed. Nor does it help that every branch
// seems prepared: one may have voted early, or have borrowed from a transaction that
// aborted. What does count is in evidence.go. The operator decides the rest.
//
// Acting on a fact destroys evidence. So every fact goes into a journal first, which later
// runs must agree with. That makes each step safe to repeat.
package salvage
