// Package pulse is the replication algorithm of Awerbuch, Lu and Tutu. Every node holds
// all the data, and commits all actions in one order. A [Node] is a pure state machine,
// which package pulsesite runs. It goes through the paper's modules:
//
//	reset      a link comes or goes: all nodes of the component stop, under a higher number
//	tree       they elect the one with the most commits as the root of a spanning tree
//	reconcile  missing commits go down the tree, and a census of the nodes comes up
//	install    if the component may be the primary, each node forces a record of that
//	pulse      the root sends a pulse down, and the next when all have acknowledged it
//
// Any node creates actions, and floods them over the tree. One that is created during
// pulse p travels ahead of its creator's acknowledgement of p+1. So at pulse p+2 a node
// has all actions of p, and sorts them. At p+3 it knows that all nodes have, and commits
// them. With Δ actions in a pulse, a link carries 1 + 2/Δ messages for each.
//
// Nodes may crash and links may fail in any combination, but disks must survive. Only a
// connected set with more than half of the weight commits.
//
// # Disks
//
// Only an action's creator forces it to disk, with the number of its pulse. The write runs
// beside the flood, and holds up only the creator's next acknowledgement. Commits are
// written lazily. So a node that crashes forgets what its primary did last. One member that
// has not crashed knows all of that. If there is none, all members must meet, and their
// own actions give the same order again.
//
// # Where this departs from the paper
//
//   - The highest pulse does not show which unfinished pulse to repeat, since successive
//     primaries can fill it differently. Primaries are numbered by their reset, and the latest
//     wins. A node forces that number before it is counted, and the repeated actions when it
//     is installed.
//   - The paper logs an action, but not its place. After a crash of the whole quorum, that
//     would not restore an order that clients have seen.
//   - The paper does not count a restarted node until its primary is superseded or complete.
//     Here it also counts beside a member that did not crash, which is as safe.
//   - The sample reset does not pass a change on, and the sample tree's acknowledgements do
//     not say which candidate they are for. Both do here.
//   - Missing commits travel on the tree only, so that nobody is sent them twice.
//   - The root rests while no action is under way.
//   - Reads are actions too. A local read could miss a commit that was already reported.
package pulse
