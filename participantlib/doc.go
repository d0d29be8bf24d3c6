// Package participantlib is what an application or a database links to commit
// transactions across stores, atomically, through a commit cluster.
//
// [Connect] once, open stores on the [Client] (packages postgres, mysql, sqlite
// and kv), and give the work to [Client.Run], which commits it and retries conflicts:
//
//	err := client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
//		orders, err := store.Join(ctx, tx)
//		...
//	})
//
// # Outcomes
//
// A nil error means a definitive commit, and [ErrAborted] a definitive abort.
// [ErrUnknown] means neither: keep the ID from the [UnknownError], and ask
// [Client.Outcome] within the cluster's retention period. Do not simply retry.
//
// A commit is decided when a majority of members has it on disk, and applied when
// a store shows it. Commit waits for the decision, and for the stores in its own
// process. [Client.WaitApplied] waits for all.
//
// # Reads are provisional
//
// A store that lends locks may show a transaction writes that are later taken
// back; that transaction then aborts. So act on what was read only after the
// commit. To give up because of a read ("insufficient funds"), return an error
// from Run's function: Run confirms the reads before it passes the error on.
//
// # Other processes
//
// Send [Tx.Token] with a request. The callee passes it to [Client.JoinWith], works,
// and returns [Tx.Receipt], which the caller gives to [Tx.AddReceipt]. Package
// txhttp does this for net/http, and txgrpc for gRPC, with the transaction that a
// context carries (see [NewContext]). Calls that reach one process take turns, and see
// each other's writes.
//
// Package txotel shows transactions in OpenTelemetry, and txtest gives tests a cluster.
//
// # Writing a store
//
// Implement [Store] and [Work], and call [Register]. Package storetest checks
// the result.
package participantlib

// One mutex, Client.mu, guards every transaction and branch of a client. It is
// never held across a call into a store, so a store may call Branch.Fail under
// its own. The function that takes it frees it. An unexported function that uses
// guarded state without taking it needs it held.
//
// The branch life cycle, and the rules by which calls share a branch, are in
// internal/core/branch; this package is its shell.
