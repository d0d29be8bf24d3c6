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

// opaque matches a literal, a quoted name or a comment, in which a semicolon ends nothing.
var opaque = regexp.MustCompile(`(?s)'[^']*'|"[^"]*"|\x60[^\x60]*\x60|\[[^\]]*\]|--[^\n]*|/\*.*?(?:\*/|$)`)

// hasControl takes the slow second look only if the first has found something.
func hasControl(query string) bool {
	return mayHaveControl(query) && mayHaveControl(opaque.ReplaceAllLiteralString(query, " "))
}

func mayHaveControl(query string) bool {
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
		// With no columns it may be a RELEASE, or a DROP TRIGGER IF EXISTS that has nothing to do.
		case s.ReadOnly() && (alone || s.ColumnCount() > 0):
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
	if saved && (outermost || c.do("ROLLBACK TO optcommit_whole") != nil || c.do("RELEASE optcommit_whole") != nil) {
		if failure := c.rollback(); failure != nil {
			return nil, true, errors.Join(err, failure)
		}
	}
	return nil, partly, err
}
