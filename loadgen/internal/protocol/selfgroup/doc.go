// Package selfgroup is commit without a coordinator among replicated participants:
// the last algorithm of "Attainability of the Lower Bound of the Processing Time of
// Highly Available Distributed Transactions" (2018). Each participant is a group.
//
//	initiator ── request ─▶ every replica   each locks, executes, and forces a ballot
//	replica ──── ballot ──▶ every party     all of a group agree: that is its vote
//
//	otherwise:   ballots ─▶ the group's log ─▶ vote ─▶ every party
//
// A ballot is no, or yes with the rows that the replica read. A transaction commits if
// every group votes yes, and each party works that out for itself.
//
// # Fault model
//
// Any party may crash and restart with what it has synced, and the network may lose,
// repeat, delay and reorder messages. None of that splits a transaction. A transaction
// ends if a majority of each of its groups is connected, with or without its initiator.
// One round trip needs all replicas. Nobody lies, and no disk is lost.
//
// # Where the article leaves a choice
//
//   - It does not say how consensus comes to respect a speculation. Here a ballot is
//     synced and never changes, and the log orders ballots. The vote is yes once a
//     majority has logged the same yes. It is no once that is impossible, or at a Close
//     that follows a majority's ballots. So if all agree, every order gives that vote.
//     Two majorities share a replica, whose locks keep conflicting transactions apart.
//   - "The same consensus step" is taken for each key: the same versions were read. So
//     transactions that do not conflict may arrive in any order.
//   - The log is any uniform total order, and need not be leaderless. It is used only
//     after a disagreement, or while a replica is silent.
//   - A request waits for those with earlier stamps, and gets a no if a later one has
//     its locks. So there is no deadlock. Clocks affect only how often that happens.
//   - Every message holds the whole transaction, and so serves as the request.
//   - Outcomes are never forgotten. They are also the redo log of the rows.
package selfgroup
