package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/optcommit/optcommit/participantlib"
)

// Mode holds the clauses of SET TRANSACTION for one branch, as SQL in upper case.
// An empty one leaves the choice to the session.
type Mode struct {
	Isolation  string // such as "ISOLATION LEVEL SERIALIZABLE"
	Access     string // "READ ONLY" or "READ WRITE"
	Deferrable string
}

// String joins the clauses with commas.
func (m Mode) String() string {
	clauses := []string{m.Isolation, m.Access, m.Deferrable}
	return strings.Join(slices.DeleteFunc(clauses, func(clause string) bool { return clause == "" }), ", ")
}

// ReadOnly reports whether m forbids writes.
func (m Mode) ReadOnly() bool { return m.Access == "READ ONLY" }

// or fills the gaps in m from other.
func (m Mode) or(other Mode) Mode {
	return Mode{
		cmp.Or(m.Isolation, other.Isolation), cmp.Or(m.Access, other.Access), cmp.Or(m.Deferrable, other.Deferrable),
	}
}

// modeKey carries a Mode from Join, through the library, to Store.Begin.
type modeKey struct{}

// Join returns the participant's branch in tx. If that is open already, it must
// have every clause of mode.
func Join[S Session](
	ctx context.Context, p *participantlib.Participant[*Work[S]], tx *participantlib.Tx, mode Mode,
) (*Work[S], error) {
	w, err := p.Join(context.WithValue(ctx, modeKey{}, mode), tx)
	if err != nil {
		return nil, err
	}
	if mode.or(w.mode) != w.mode {
		return nil, fmt.Errorf("the branch cannot be %s: this transaction has opened it already, with %s",
			mode, cmp.Or(w.mode.String(), "the session's defaults"))
	}
	return w, nil
}
