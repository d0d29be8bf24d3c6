// Package sqlite makes an SQLite file a participant that lends its write lock. It needs
// no server and no cgo.
//
// [Open] the file under a participant name. Then [Store.Join] a transaction and run SQL
// on the [Branch], or use [Store.DB], which finds the transaction in each statement's
// context. Transactions that commit are strictly serializable, read-only ones too.
//
// # One branch at a time
//
// A branch has the whole file from its first statement until it lends, which by default is
// when all its transaction's votes are in. Keep that time short, and have transactions
// take their files in the same order. In a conflict the younger transaction waits, or is
// aborted with [participantlib.ErrConflict] if it keeps an older one waiting.
//
// # Reads can be taken back
//
// Unless the mode is [locks.Off], a branch may read rows whose transaction is expected to
// commit but has not yet. If that one aborts, so does the reader. So act on what you have
// read only after the commit. [participantlib.Client.Run] does that for you. Outside a
// transaction, [Store.DB] shows only confirmed rows.
//
// # The file
//
// It stays an ordinary SQLite database, with two more tables. A prepared branch's rows are
// in it already, and an abort puts the old rows back. So the store must be the file's only
// writer, and other programs that read it can see rows that are later taken back.
// See docs/sqlite.md.
package sqlite
