// Package admin inspects and repairs a cluster. The operator's commands of
// commitsrv are built on it, and print its reports as JSON. docs/repair.md says
// when to use which call.
//
// A [Client] needs a certificate with the role admin, and the address of any one
// member. Each member reports from its own state, so reports work with no leader.
// Only the leader makes changes, and it replies once it has seen their result.
//
// A program that embeds a member gets the same reports from commitserver.Server,
// with no certificate and no network. This package links neither Raft nor BoltDB.
//
// Later releases may add fields to the reports.
package admin
