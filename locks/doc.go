// Package locks is a lock table for stores that release locks early. It does
// no I/O, needs no cluster, and is safe for concurrent use.
//
// Under two-phase commit a branch keeps its locks until the outcome is known.
// Here it lends them as soon as the outcome is likely. The borrower sees the
// lender's writes and commits only if the lender does. Transactions that commit
// are strictly serializable in every [Mode], but until then, what one has read
// may still be taken back.
//
// A store has one [Table], and an [Owner] for each branch, which is one transaction's
// work in that store. Opt-commit is the cluster's word that every branch has voted yes.
//
//	work         Lock, then Read or Write; or ReadRange. Writes stay in the table.
//	prepare      Prepare; make the Record durable; vote yes, naming Record.After.
//	opt-commit   Lend.
//	outcome      Commit or Rollback. The table hands committed writes to the
//	             store's apply function, lenders first.
//	restart      Table.Recover for each record, before any new work.
//
// docs/writing-a-store.md shows a whole store, and how these calls fit participantlib's.
//
// # Writing in place
//
// A store may instead change its data at once and keep what it needs to undo that, with
// [Options.InPlace]. Borrowers then find lent writes in the data itself.
//
//	work         Lock, and Write each key that changes, with any value, such as the old one.
//	prepare      Prepare; store the record with the changes; MarkReady; sync; vote.
//	abort        Recall; undo the owners that it returns; Rollback.
//
// Check [Owner.Err] before each read, change or record, under a mutex that is also held
// for Recall and the undo. Do not hold it in Lock or Prepare, which wait, nor take it in a
// callback. Delete an owner's record in the same atomic write as its undo, and let no later
// record become durable before that.
//
// # Deadlocks
//
// Deadlocks, also those that span several tables, are ended by wound-wait.
// Waiters are served oldest first. An owner that keeps an older one waiting
// loses its locks with [ErrWounded] after [Options.Patience], unless it has
// begun to prepare. If every retry keeps the age of its first attempt, no
// transaction starves.
//
// # Callbacks
//
// The table calls the functions that it is given one at a time, with its mutex
// held. They must not block, nor call the table or its owners.
package locks
