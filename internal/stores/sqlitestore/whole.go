package sqlitestore

import (
	"context"
	"errors"
	"regexp"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

// control matches the start of a statement that would disturb a savepoint around it, or not
// work inside one. END is left out, since it also closes a trigger's body.
var control = regexp.MustCompile(`(?is)^(?:[\s\x{feff}]|--[^\n]*\n|/\*.*?\*/)*` +
	`(?:begin|commit|rollback|savepoint|release|pragma|vacuum|attach|detach)\b`)

// hasControl may be misled into true by a literal or a comment.
func hasControl(query string) bool {
	for more := true; more; _, query, more = strings.Cut(query, ";") {
		if control.MatchString(query) {
			return true
		}
	}
	return false
}

// runWhole is run inside a savepoint, so that a failure leaves nothing. By itself SQLite keeps
// the earlier parts of a text, and the earlier rows after OR FAIL and some errors of type.
// Where no savepoint can be used, partly reports that a failure may have left something.
func (c *conn) runWhole(
	ctx context.Context, r rule, st Statement, admit func(*sqlite3.Stmt) error,
) (result *Result, partly bool, err error) {
	outermost, saved := c.GetAutocommit(), false
	result, err = c.run(ctx, r, st, func(s *sqlite3.Stmt) error {
		if err := admit(s); err != nil || saved || partly {
			return err
		}
		switch alone := c.theirs[st.Query] == s; {
		case s.ReadOnly(): // a query, or a statement like RELEASE
			partly = !alone && s.ColumnCount() == 0
			return nil
		case alone && control.MatchString(st.Query):
			return nil
		case !alone && hasControl(st.Query):
			partly = true
			return nil
		}
		err := c.do("SAVEPOINT optcommit_whole")
		saved = err == nil
		return err
	})
	if saved && err == nil && !c.GetAutocommit() {
		err = c.do("RELEASE optcommit_whole") // if outermost, this commits
	}
	if err == nil {
		return result, false, nil
	}
	if saved && (outermost || c.Exec("ROLLBACK TO optcommit_whole; RELEASE optcommit_whole") != nil) {
		if failure := c.rollback(); failure != nil {
			return nil, true, errors.Join(err, failure)
		}
	}
	return nil, partly, err
}
