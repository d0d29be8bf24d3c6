package main

import "testing"

// With range locks switched off by a planted bug, the same run must show a phantom.
func TestRangesPassTheirAudit(t *testing.T) {
	if r := run(t, steady+"500 --mode chain --workload ranges --keys 200 --clients 16"); r.Audited < 500 {
		t.Errorf("%+v", r)
	}
}
