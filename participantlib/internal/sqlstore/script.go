package sqlstore

import (
	"slices"
	"strings"
)

// Verb is what a statement does to its transaction or its session.
type Verb uint8

// The verbs.
const (
	Other      Verb = iota
	Savepoint       // SAVEPOINT name
	RollbackTo      // ROLLBACK TO SAVEPOINT name
	Release         // RELEASE SAVEPOINT name
	End             // COMMIT, ROLLBACK or the like
	SetSession      // a SET or RESET whose effect outlives the transaction
	Opening         // SET TRANSACTION or LOCK, which work differently after the first query
	Preamble        // any other SET, or SHOW
)

// Command is one statement of a [Script].
type Command struct {
	Verb Verb
	Name string // of the savepoint
}

// Script is the statements of one call, as far as an adapter needs to know them.
// Neither driver tells what a statement was, so this comes from the text. If a
// savepoint is overlooked, an error aborts the transaction, which is safe.
type Script []Command

// Has reports whether any statement has one of the verbs.
func (s Script) Has(verbs ...Verb) bool {
	return slices.ContainsFunc(s, func(c Command) bool { return slices.Contains(verbs, c.Verb) })
}

// PrecedesSnapshot reports whether the script has only statements for which PostgreSQL
// takes no snapshot, or has an [Opening] before the first for which it does.
func (s Script) PrecedesSnapshot() bool {
	query := slices.IndexFunc(s, func(c Command) bool { return !Script{c}.Has(Opening, Preamble, SetSession) })
	if query < 0 {
		return len(s) > 0
	}
	return s[:query].Has(Opening)
}

// Parse reads the first words of each statement in sql.
func (d Dialect) Parse(sql string) Script {
	var script Script
	inBody := false // of a routine, which the next statement that starts with END closes
	for sql != "" {
		start := sql
		var words [5]string // as many as ROLLBACK WORK TO SAVEPOINT name has
		n := 0
		for token := ""; sql != ""; {
			if token, sql = d.next(sql); token == ";" || token == "" {
				break
			}
			if n < len(words) {
				words[n] = token
				if n++; n == len(words) && !strings.Contains(sql, ";") {
					sql = ""
				}
			}
		}
		if n == 0 {
			continue
		}
		command := d.command(words[:n])
		switch {
		case inBody && is(words[0], "END"):
			command.Verb, inBody = Other, false
		case is(words[0], "CREATE") && (isRoutine(words[1]) || is(words[1], "OR") && isRoutine(words[3])):
			inBody = d.opensBody(start[:len(start)-len(sql)])
		}
		script = append(script, command)
	}
	return script
}

func isRoutine(word string) bool { return is(word, "FUNCTION", "PROCEDURE") }

// opensBody reports whether the definition of a routine, up to its first semicolon,
// leaves a BEGIN ATOMIC open. Within parentheses, those words are only names.
func (d Dialect) opensBody(sql string) bool {
	depth := 0
	for token, before := "", ""; sql != ""; before = token {
		switch token, sql = d.next(sql); {
		case token == "(":
			depth++
		case token == ")":
			depth--
		case depth == 0 && is(before, "BEGIN") && is(token, "ATOMIC"):
			first, _ := d.next(sql)
			return !is(first, "END")
		}
	}
	return false
}

func (d Dialect) command(words []string) Command {
	first, last := words[0], words[len(words)-1]
	second := words[min(1, len(words)-1)]
	setting := second
	if is(second, "LOCAL", "SESSION") {
		setting = words[min(2, len(words)-1)]
	}
	switch {
	case is(first, "SAVEPOINT"):
		return Command{Savepoint, d.name(last)}
	case is(first, "RELEASE"):
		return Command{Release, d.name(last)}
	case is(first, "ROLLBACK") && slices.ContainsFunc(words, func(word string) bool { return is(word, "TO") }):
		return Command{RollbackTo, d.name(last)}
	case is(first, "COMMIT", "ROLLBACK", "END", "ABORT"), is(first, "PREPARE") && is(second, "TRANSACTION"):
		return Command{Verb: End}
	case is(first, "LOCK"), is(first, "SET") &&
		is(d.name(setting), "TRANSACTION", "transaction_isolation", "transaction_read_only", "transaction_deferrable"):
		return Command{Verb: Opening}
	case is(first, "SHOW"), is(first, "SET") && is(second, "LOCAL", "CONSTRAINTS"):
		return Command{Verb: Preamble}
	case is(first, "SET", "RESET"):
		return Command{Verb: SetSession}
	}
	return Command{}
}

// name returns an identifier as the server compares it.
func (d Dialect) name(token string) string {
	if token[0] != '"' && token[0] != '`' {
		return strings.ToLower(token)
	}
	name := strings.Trim(token, token[:1])
	if d == MySQL {
		return strings.ToLower(name)
	}
	return name
}

// LimitsItsWait reports whether sql has NOWAIT, or WAIT and a number.
func (d Dialect) LimitsItsWait(sql string) bool {
	for token, before := "", ""; sql != ""; before = token {
		token, sql = d.next(sql)
		if is(token, "NOWAIT") || is(before, "WAIT") && token != "" && '0' <= token[0] && token[0] <= '9' {
			return true
		}
	}
	return false
}

func is(token string, keywords ...string) bool {
	return slices.ContainsFunc(keywords, func(keyword string) bool { return strings.EqualFold(token, keyword) })
}
