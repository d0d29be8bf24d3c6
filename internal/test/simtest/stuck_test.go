package simtest

import (
	"testing"
	"testing/synctest"
)

// Raft's heartbeats do not touch the disk, so by itself such a leader would keep
// its place and decide nothing, for as long as its disk hangs.
func TestLeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, shape{})
		stuck := w.leader()
		stuck.withDisk(func(d *disk) { d.stall(2 * patience) })
		var err error
		if !eventually(func() bool {
			_, err = w.transact(w.ctx, w.initiator.running(), w.writeAll("hot"), false)
			return err == nil
		}) {
			t.Fatalf("two healthy members of three commit nothing: %v", err)
		}
		stuck.cutPower(0)
		w.audit()
	})
}
