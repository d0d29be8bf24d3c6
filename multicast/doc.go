// Package multicast describes uniform, totally ordered multicast to a group,
// with optimistic delivery. Its two sides are separate packages, so that a
// sender links neither Raft nor BoltDB: [github.com/optcommit/optcommit/multicast/sender]
// and [github.com/optcommit/optcommit/multicast/member]. Neither knows of
// transactions, and each has an example.
//
//	sender ── message ──▶ every member     opt-delivery: on receipt
//	leader ◀── Raft ──▶ followers          def-delivery: on a majority's disks
//	leader ── delivered ──▶ sender
//
// If any member def-delivers a message, every member that stays up does, in the
// same order and with the same stamp. One sender's messages keep their order.
//
// A sender writes to each member on its own stream, so a slow member delays no
// other, and repeats what is not def-delivered whenever it reconnects. Members
// hold what they receive. A new leader proposes what it holds, and a follower
// forwards what stays undelivered, so a message that reached one surviving
// member outlives its sender and the old leader.
//
// A message is def-delivered once, unless its sender goes ten minutes without
// learning of that, or a member that holds it is suspended for as long.
package multicast
