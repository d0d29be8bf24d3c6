// Package kv is a durable key-value store, in one file, that takes part in
// transactions and lends its locks.
//
// [Open] the store under a participant name, [Store.Join] a transaction, and
// work through the [Branch]. Transactions that commit are strictly
// serializable, read-only ones too.
//
// # Reads can be taken back
//
// Unless the mode is [locks.Off], a read may return a write whose transaction is
// expected to commit but has not yet. If that one aborts, so does the reader.
// So act on what you have read only after the commit, even if you wrote nothing.
// [participantlib.Client.Run] does that for you.
//
// # Conflicts
//
// Locks are on a key or, for [Branch.Range], on a range of keys. They cover absent
// keys too, so nobody can add a key to a range that was read. In a conflict the younger
// transaction waits, or is aborted with [participantlib.ErrConflict] if it keeps
// an older one waiting. Read a key that you mean to change with
// [Branch.GetForUpdate]: two transactions that both Get it and then Put it
// deadlock, and one has to start again. So do two that read a range and then write
// in it. If that is frequent, as at the head of a queue, let both GetForUpdate one
// agreed key first.
//
// # The file
//
// One process at a time can have the file open. It is tied to its cluster and
// its participant name. Every record has a checksum, and Open reads the whole
// file and refuses it if it is damaged. Damage found later, or a failed write
// such as on a full disk, stops the store: see [Store.Done]. After a stop or a
// crash, Open finds the prepared branches, keeps others from their keys, and
// finishes them as the cluster decided.
package kv
