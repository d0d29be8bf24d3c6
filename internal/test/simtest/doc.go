// Package simtest runs whole clusters in virtual time. It has only tests.
//
// Members, kv participants and initiators are the shipped code, each on a
// simulated machine with its own socket and disk. Raft, QUIC, TLS and bbolt are
// real; the network, the clocks, the disks' timing and the power are the test's.
//
//	schedule ── faults, spells, operator ──▶ machines ◀── traffic
//	                                            │            │
//	                                         answers ──▶ history ──▶ checker
//
// A seed fixes the cluster's shape, the faults and the clients' choices. It does
// not fix the order in which goroutines run, so repeat a failed seed:
//
//	go test ./internal/test/simtest -run TestSchedules -first SEED -schedules 1 -count 50
//
// OPTCOMMIT_TEST_LOG=1 adds every machine's log to the output.
package simtest
