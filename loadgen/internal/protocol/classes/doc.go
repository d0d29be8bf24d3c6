// Package classes is optimistic replication by conflict classes, after section 3 of
// Jiménez-Peris, Patiño-Martínez and Alonso, "Is Reliable Multicast too Expensive?
// Let's be optimistic". Every replica holds all the data.
//
//	client ── Propose ─▶ all   opt-delivery: the master starts, if no conflict is ahead
//	                           def-delivery: the master commits, and answers
//	master ──── Done ──▶ all   the others apply the writes
//
// Each class has a queue: the def-delivered transactions in the total order, and then the
// others in order of arrival. Only the head of a queue runs, and its writes stay private
// until it commits. So a wrong order undoes only what conflicts, and never cascades.
//
// # Fault model
//
// That of package multicast: replicas crash and restart, the network does anything but
// lie, and commits need a connected majority. A wrong suspicion costs only time.
//
// # Where the paper leaves a choice
//
//   - A class is one key, declared for reading or for writing. Readers do not conflict.
//   - The paper does not say who executes. Here it is one master, chosen by the lowest
//     class, since an order that all replicas guess for themselves cannot be allowed to
//     stand. The others repeat the procedure at no cost, in place of a write set.
//   - It gives no rule for reordering. When def-delivery would undo work at a transaction's
//     own master, that multicasts Yield instead, once. The transaction then takes the place
//     of that message in the total order, behind the work that was begun. No replica has
//     committed it, because all wait for its master. This saves work, and costs a second
//     ordering: a master that answered sooner could crash and be contradicted.
//   - Masters come and go by Join and Drop in the total order. A transaction whose master
//     is dropped keeps its place, and every replica executes it.
package classes
