package sqlitestore

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strconv"

	"github.com/ncruces/go-sqlite3"
)

// arguments are those of a [Statement]. Each of its parts takes as many of the positional
// ones as it has parameters, and all parts share the named ones.
type arguments struct {
	positional []any // those not yet taken
	named      map[string]any
}

func newArguments(args []any) (*arguments, error) {
	a := &arguments{positional: make([]any, 0, len(args))}
	for i, arg := range args {
		named, ok := arg.(sql.NamedArg)
		if ok {
			arg = named.Value
		}
		value, err := driver.DefaultParameterConverter.ConvertValue(arg)
		switch {
		case err != nil:
			return nil, fmt.Errorf("argument %d: %w", i+1, err)
		case named.Name == "":
			a.positional = append(a.positional, value)
		case a.named == nil:
			a.named = map[string]any{named.Name: value}
		default:
			a.named[named.Name] = value
		}
	}
	return a, nil
}

// bind gives s its arguments. The last part must leave none over.
func (a *arguments) bind(s *sqlite3.Stmt, last bool) error {
	taken, unnumbered := 0, 0
	for i := 1; i <= s.BindCount(); i++ {
		name := s.BindName(i) // such as "?2", "$2" or ":id", and empty for "?"
		if name != "" {
			name = name[1:]
		}
		value, found := a.named[name]
		if !found {
			unnumbered++
			n, err := strconv.Atoi(name)
			if err != nil {
				n = unnumbered
			}
			if n < 1 || n > len(a.positional) {
				return fmt.Errorf("parameter %d of the statement has no argument", i)
			}
			value, taken = a.positional[n-1], max(taken, n)
		}
		if err := bind(s, i, value); err != nil {
			return err
		}
	}
	if a.positional = a.positional[taken:]; last && len(a.positional) > 0 {
		return fmt.Errorf("there are more arguments than parameters, by %d", len(a.positional))
	}
	return nil
}
