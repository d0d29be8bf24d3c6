package locks

import (
	"fmt"
	"strings"

	"github.com/optcommit/optcommit/internal/core/locktable"
)

// Mode says when locks are lent, and when a borrower votes.
type Mode uint8

const (
	// Chain lends at opt-commit. A borrower votes at once and names its
	// lenders, so an abort can cascade through many. It is the default.
	Chain = Mode(locktable.Chain)
	// Off never lends.
	Off = Mode(locktable.Off)
	// Hold lends at opt-commit. A borrower votes only when its lenders have
	// committed, so an abort cascades one level.
	Hold = Mode(locktable.Hold)
	// Eager is like Chain, but lends in [Owner.Prepare], before any vote. A no
	// vote by any branch of the lender's transaction then cascades too. The
	// retry of a borrower that was lost, known by its age, borrows nothing.
	Eager = Mode(locktable.Eager)
)

var modeNames = [...]string{Chain: "chain", Off: "off", Hold: "hold", Eager: "eager"}

// String returns the name that [ParseMode] reads.
func (m Mode) String() string {
	if int(m) >= len(modeNames) {
		return fmt.Sprintf("Mode(%d)", m)
	}
	return modeNames[m]
}

// ParseMode reads "off", "hold", "chain" or "eager", in any letter case.
func ParseMode(s string) (Mode, error) {
	for m, name := range modeNames {
		if strings.EqualFold(strings.TrimSpace(s), name) {
			return Mode(m), nil
		}
	}
	return 0, fmt.Errorf("unknown lock mode %q: want off, hold, chain or eager", s)
}
