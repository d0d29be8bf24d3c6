// Package locktable is a lock table that lends, as a pure state machine: no
// goroutines, clocks or mutexes, and the same calls always have the same
// effects. After each call the driver takes the effects from [Table.Next] and
// acts on them in order. Package locks is the driver that stores use.
//
// # An owner's life
//
// An owner is one branch of a transaction.
//
//	Begin ─▶ working ── Prepare ─▶ holding ── MayVote ─▶ prepared ── Commit ─▶ committed ── Apply
//	            │                     │                  │  Lend
//	            └─ Wounded, Cascaded ─┴─▶ lost           └─ Doomed
//
// Abort ends an owner in any state but committed. A lost owner has no locks,
// unless the table is InPlace. A doomed one may have voted yes, so it decides nothing
// itself: it stops lending and keeps what it has until its outcome arrives.
//
// # A lock
//
// A key has holders, a queue of waiters, and a chain of writes that their
// owners have lent, oldest first. Lending drops the locks under which nothing
// was written and moves the others to the chain. Whoever is granted a key reads
// the newest write in its chain and depends on that write's owner, which in turn
// depends on the write before. A write is applied from the old end of the chain
// only. Recovered owners stand in the chain too, but lend nothing.
//
// # A range
//
// A range lock stands for a shared lock on every key in it, present or not. Such a
// lock is made only when somebody asks for the key exclusively. From then on it is
// like any other, so ranges need no rules of their own for waiting or lending.
//
// A key is busy if it has an exclusive holder, a waiter or a chain. A scan locks the
// stretch up to the next busy key at once, acquires that key as a reader would, and
// goes on. When it ends, it gives back what it did not read.
//
// # Deadlocks
//
// No table sees a cycle that passes through another, so the rule is wound-wait:
// no transaction may wait for a younger one for long. There are three ways to
// wait.
//
//   - Behind another waiter. Queues are sorted by age, so that one is older. An
//     upgrade keeps its place by age too, or an old reader could be stuck behind
//     a young upgrader that waits for a third party; but it is granted from any
//     place once it is the only holder, since those ahead are waiting for it.
//   - For an owner that has begun to prepare. All work of its transaction is
//     over, so it waits for no lock anywhere, only for its lenders, whose work
//     was over earlier still. One that prepares early counts as working.
//   - For a working holder. If that is younger, the table reports it as
//     Contested, and the driver calls [Table.Wound] when its patience has run
//     out. Most holders finish first. Two owners that wait for each other in
//     this table need no patience: the younger is wounded at once.
//
// A retry keeps its age, so it becomes the oldest in the end, and the oldest is
// neither wounded nor overtaken.
package locktable
