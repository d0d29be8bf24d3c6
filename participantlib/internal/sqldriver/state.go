package sqldriver

import (
	"errors"
	"regexp"
	"slices"
	"strconv"
	"sync"
)

var (
	errUnfinished = errors.New("a sql.Tx was neither committed nor rolled back")
	errReadOnly   = errors.New("the statement may write or lock, and its sql.Tx is read-only")
	errShared     = errors.New("a sql.Tx cannot roll back alone: it is a savepoint, and since it began the branch " +
		"has been written to outside it, or another sql.Tx has begun that is still open")
)

// State is what the driver keeps for one branch. The zero value is ready to use. It does no I/O.
type State struct {
	mu      sync.Mutex
	sending chan struct{} // full while a statement is being sent; made on first use
	named   int           // savepoints so far
	stack   []*nested     // those that have a savepoint, oldest first; the last has not ended
}

// Unfinished returns an error if a sql.Tx is open. The branch must then vote no: the
// application has not committed that work, and its rollback may be on the way.
func (s *State) Unfinished() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.stack) > 0 {
		return errUnfinished
	}
	return nil
}

// NewSavepoint returns a name that the branch has not used.
func (s *State) NewSavepoint() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.named++
	return "optcommit_" + strconv.Itoa(s.named)
}

func (s *State) turn() chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sending == nil {
		s.sending = make(chan struct{}, 1)
	}
	return s.sending
}

func (s *State) begin(n *nested) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stack = append(s.stack, n)
}

// statement is what the state needs to know of one.
type statement struct {
	query  string
	writes func(query string) bool
	// A query whose rows nobody reads is there for its effect, which the text does not show.
	forEffect bool
}

// rollsBack finds a ROLLBACK that starts a statement, and at worst one in a literal.
var rollsBack = regexp.MustCompile(`(?i)(^|[;\n]|\*/)\s*rollback\b`)

// AdmitDirect takes in a statement that the application sends to the branch without
// the driver. It counts as a write. After an error, the branch must fail.
func (s *State) AdmitDirect(query string) error {
	return s.admit(nil, statement{query: query, writes: func(string) bool { return true }})
}

// admit takes in a statement of n, or of no sql.Tx if n is nil. The older
// savepoints learn of n's write only when n commits: until then it may be undone.
func (s *State) admit(n *nested, st statement) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.stack) == 0 {
		return nil
	}
	if s.undoesOthersLocked(n, st.query) {
		return errShared
	}
	writes := st.writes(st.query)
	if writes && n != nil && n.readOnly {
		return errReadOnly
	} else if !writes && !st.forEffect {
		return nil
	}
	if n != nil {
		n.wrote = true
	}
	for _, newer := range s.stack[slices.Index(s.stack, n)+1:] {
		newer.shared = true
	}
	return nil
}

// undoesOthers reports whether query, from n, is a rollback to a savepoint of the
// application's that may be older than a write which is not n's.
func (s *State) undoesOthers(n *nested, query string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.undoesOthersLocked(n, query)
}

func (s *State) undoesOthersLocked(n *nested, query string) bool {
	newer, wrote := s.stack[slices.Index(s.stack, n)+1:], func(other *nested) bool { return other.wrote }
	return (n != nil && n.shared || slices.ContainsFunc(newer, wrote)) && rollsBack.MatchString(query)
}

func (s *State) commit(n *nested) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, older := range s.stack[:slices.Index(s.stack, n)] {
		older.shared = older.shared || n.wrote
	}
}

// checkRollback refuses to undo what the application has been told is done. On a pool,
// a sql.Tx takes nothing else with it, and its code relies on that.
func (s *State) checkRollback(n *nested) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.shared || n != s.stack[len(s.stack)-1] {
		return errShared
	}
	return nil
}

// end returns the savepoint to release now, if any. That releases the newer ones too.
func (s *State) end(n *nested) (savepoint string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n.ended = true
	for last := len(s.stack) - 1; last >= 0 && s.stack[last].ended; last-- {
		savepoint, s.stack = s.stack[last].savepoint, s.stack[:last]
	}
	return savepoint
}
