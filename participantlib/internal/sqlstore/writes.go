package sqlstore

import "strings"

// Writes reports whether sql may change or lock anything. It is false only for statements
// that plainly do not. It cannot see into a function that a query calls.
func (d Dialect) Writes(sql string) bool {
	if d == MySQL && (strings.Contains(sql, "/*!") || strings.Contains(sql, "/*M!")) {
		return true // The server runs such a comment.
	}
	first := "" // word of the statement
	for token, before := "", ""; sql != ""; before = token {
		switch token, sql = d.next(sql); {
		case token == ";" || token == "":
			first = ""
		case first == "" && token != "(":
			if first = token; !startsRead(first) {
				return true
			}
		case is(first, "SHOW"), before == ".":
		case is(token, "INTO", "UPDATE", "DELETE", "CREATE", "EXECUTE"),
			is(token, "STATEMENT") && is(before, "SET"), // MariaDB's prefix for any statement
			is(token, "SHARE") && is(before, "FOR", "KEY", "IN"),
			is(token, "PREPARED") && is(before, "ROLLBACK"):
			return true
		}
	}
	return false
}

func startsRead(word string) bool {
	return is(word, "SELECT", "WITH", "VALUES", "TABLE", "SHOW", "SET", "RESET", "SAVEPOINT", "RELEASE", "ROLLBACK",
		"EXPLAIN", "DESCRIBE", "DESC")
}
