package commitserver

import "testing"

// LimitOwed lowers the number of commits that a participant may owe, for one test.
func LimitOwed(t *testing.T, n int) {
	before := maxOwed
	maxOwed = n
	t.Cleanup(func() { maxOwed = before })
}
