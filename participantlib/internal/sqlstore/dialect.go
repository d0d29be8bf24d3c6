package sqlstore

import "strings"

// Dialect says how a server spells comments and quotes.
type Dialect uint8

// The dialects.
const (
	Postgres Dialect = iota
	MySQL
)

// next skips space and comments, and splits off one token: a word, something in
// quotes, or a single character. The token is empty only at the end of sql.
func (d Dialect) next(sql string) (token, rest string) {
	for {
		sql = strings.TrimLeft(sql, " \t\r\n\f\v")
		n := d.comment(sql)
		if n == 0 {
			break
		}
		sql = sql[n:]
	}
	n := min(1, len(sql))
	switch {
	case sql == "":
	case sql[0] == '\'' || sql[0] == '"' || sql[0] == '`' && d == MySQL:
		n = quoted(sql, d == MySQL && sql[0] != '`')
	case d == Postgres && (strings.HasPrefix(sql, "E'") || strings.HasPrefix(sql, "e'")):
		n = 1 + quoted(sql[1:], true)
	case d == Postgres && sql[0] == '$':
		n = dollarQuoted(sql)
	case inWord(sql[0]):
		for n < len(sql) && inWord(sql[n]) {
			n++
		}
	}
	return sql[:n], sql[n:]
}

func inWord(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '_' || c == '$' || c >= 0x80
}

// comment returns the length of the comment that starts sql, or 0.
func (d Dialect) comment(sql string) int {
	dashes := strings.HasPrefix(sql, "--") && (d == Postgres || len(sql) == 2 || sql[2] <= ' ')
	if dashes || d == MySQL && strings.HasPrefix(sql, "#") {
		ends := "\n"
		if d == Postgres {
			ends = "\r\n"
		}
		if n := strings.IndexAny(sql, ends); n >= 0 {
			return n
		}
		return len(sql)
	}
	if !strings.HasPrefix(sql, "/*") {
		return 0
	}
	for n, depth := 2, 1; n < len(sql); n++ {
		if strings.HasPrefix(sql[n:], "*/") {
			if n, depth = n+1, depth-1; depth == 0 {
				return n + 1
			}
		} else if d == Postgres && strings.HasPrefix(sql[n:], "/*") {
			n, depth = n+1, depth+1
		}
	}
	return len(sql)
}

// quoted returns the length of the quoted text that starts sql.
func quoted(sql string, backslashes bool) int {
	for n := 1; n < len(sql); n++ {
		switch {
		case backslashes && sql[n] == '\\', sql[n] == sql[0] && n+1 < len(sql) && sql[n+1] == sql[0]:
			n++
		case sql[n] == sql[0]:
			return n + 1
		}
	}
	return len(sql)
}

// dollarQuoted returns the length of $tag$text$tag$, or 1 for the $ of a parameter.
func dollarQuoted(sql string) int {
	n := 1
	for n < len(sql) && sql[n] != '$' && inWord(sql[n]) {
		n++
	}
	if n == len(sql) || sql[n] != '$' {
		return 1
	}
	tag := sql[:n+1]
	if body := strings.Index(sql[len(tag):], tag); body >= 0 {
		return body + 2*len(tag)
	}
	return len(sql)
}
