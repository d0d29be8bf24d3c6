// Package kvstore is the engine of participantlib/kv: a lock table and a bbolt
// file, with no cluster. Any commit protocol can drive it, by Begin, Prepare,
// Lend, Commit and Rollback, and after a restart by Recovered and Resolve.
//
// # Where a write is
//
//	lock table ── commit ─▶ pending batch ─▶ batch being written ─▶ file
//
// A read looks in that order, so it never waits for a sync. Until its commit a
// write is also in its branch's prepare record.
//
// One goroutine writes batches, each as one bbolt transaction. Prepare starts a
// write at once, and the next batch grows while that one is under way. A commit
// or rollback starts none: it goes with the next batch. The batch that holds a
// commit's writes also deletes its prepare record, and commits enter batches in
// lock order. So whenever a crash comes, the file's data and then its records, in
// their order, give the right state, and a committed branch without a record is
// durable.
//
// # Damage
//
// bbolt trusts its pages. So Open checks the file's structure before bbolt sees
// it, then every record's checksum, and a digest of all records that shows a
// missing one. Later reads check the record that they find, or the two between
// which they find none. Damage or a failed write stops the store for good.
//
// # Mutexes
//
// The lock table calls apply with its mutex held, so the store's mutex comes
// second and is never held in a call to the table. Neither is held while waiting.
package kvstore
