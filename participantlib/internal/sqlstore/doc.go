// Package sqlstore is what the PostgreSQL and MySQL adapters share. An adapter
// supplies the SQL, as a [Database] and a [Session]; this package makes a
// [participantlib.Store] of them.
//
// A branch pins one connection of the application's pool, its session, from
// Join until the outcome. It is finished on that session, so the ordinary path
// waits for no connection. If the outcome is late, the session is given up.
// Everything else runs on a few connections of the adapter's own: the application's
// pool may be full of statements that wait for the very rows which finishing would free.
//
// A session's state is never assumed: the server, the role, the pool, a pooler or
// the last user may each have changed it. docs/databases.md lists what is set,
// checked or refused.
//
// Three things that a database says cannot be taken at face value.
//
//   - "No such transaction" may mean committed, rolled back, lost in a restore
//     or not prepared yet. So a branch inserts a mark, a row with its name, just
//     before it prepares. Only a visible mark proves a commit.
//   - A visible commit may not be on disk, or on the synchronous standby, yet.
//     So after marks are read, the same connection commits a write. The log is
//     sequential, and that write carries the earlier commits with it.
//   - A prepare can land after its connection was given up. So a session holds
//     a server-side lock, the fence, named after its branch. A rollback is over
//     only when the fence is free, and the fence tells which session to evict.
package sqlstore
