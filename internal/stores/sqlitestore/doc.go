// Package sqlitestore is the engine of participantlib/sqlite: an SQLite file that lends
// its one write lock, with no cluster. It is driven by Begin, Prepare, Lend, Commit and
// Rollback, and after a restart by Recovered and Resolve.
//
// # Prepare is a commit that can be undone
//
// SQLite cannot keep a transaction prepared. So a branch commits locally, together with
// a record of the rows as they were before it. Only one branch has the lock at a time,
// and so the records form a stack:
//
//	confirmed, to be deleted │ unconfirmed, oldest first │ the open branch
//
// A commit moves the first boundary, and does no I/O. An abort rolls the open branch
// back, and undoes the records from the newest down to its own, in one SQLite
// transaction. All of them have borrowed from it. The write-ahead log keeps these
// transactions in order, so after any crash the file's records explain its rows.
//
// # Connections
//
// The work connection runs all branches, and a hook notes the key of each row that they
// touch. The second connection has triggers and foreign keys off, and does the undoing.
// Until the local commit it also still sees the rows as they were, so the record is read
// from there: that is right whatever savepoints and failed statements did on the way.
// Checks that can overflow SQLite's stack run on other connections, which can be replaced.
// Each [Session] has a connection of its own, for statements outside any branch.
//
// # Other writers
//
// An undo is only right if nobody else has written since. While the store is open, SQLite
// tells of any other writer, and the store stops. For the time that it was closed, each
// record has a digest of the rows as its branch left them, which an undo checks first.
//
// # Mutexes
//
// Store.writing comes first, then the lock table's mutex, then that of the stack. A sync
// holds none of them, so that branches can share it.
package sqlitestore
