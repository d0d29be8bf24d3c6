package sqlitestore

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"
)

// action is one thing that SQLite asks leave for while it compiles a statement.
type action struct {
	code          sqlite3.AuthorizerActionCode
	first, second string // what they name depends on the code
	schema        string
}

// rule returns why an application may not do something, or nil.
type rule func(action) error

func (c *conn) authorize(
	code sqlite3.AuthorizerActionCode, first, second, schema, _ string,
) sqlite3.AuthorizerReturnCode {
	if c.rule != nil {
		a := action{code, first, second, schema}
		if err := c.rule(a); err != nil {
			c.refusal = err
			return sqlite3.AUTH_DENY
		}
		c.altered = c.altered || lingers(a)
	}
	return sqlite3.AUTH_OK
}

// undoable is the rule for branches. What it does not know, it refuses.
func undoable(a action) error {
	what := statementNames[a.code]
	switch a.code {
	case sqlite3.AUTH_SELECT, sqlite3.AUTH_READ, sqlite3.AUTH_FUNCTION, sqlite3.AUTH_RECURSIVE, sqlite3.AUTH_SAVEPOINT:
		return nil
	case sqlite3.AUTH_INSERT, sqlite3.AUTH_UPDATE, sqlite3.AUTH_DELETE:
		name := strings.ToLower(a.first)
		switch {
		case name == "sqlite_master" || name == "sqlite_temp_master":
			// SQLite asks this ahead of a CREATE or DROP, which is then refused by its own
			// name. It never lets a statement write there directly.
			return nil
		case a.schema == "main" && !strings.HasPrefix(name, "sqlite_"):
			return sparesStore(a)
		}
		what = "a write to " + a.first
	case sqlite3.AUTH_PRAGMA:
		name := strings.ToLower(a.first)
		if slices.Contains(inquiries, name) || a.second == "" && slices.Contains(readableSettings, name) {
			return nil
		}
		what = "PRAGMA " + name
	case sqlite3.AUTH_TRANSACTION:
		return fmt.Errorf("%s is %w in a branch, which ends with its transaction: use a savepoint", a.first, ErrRefused)
	}
	if what == "" {
		what = fmt.Sprintf("SQLite's action %d", a.code)
	}
	return fmt.Errorf("%s is %w in a branch, since an abort could not undo it: run it outside a transaction",
		what, ErrRefused)
}

// allows is the rule for sessions. A migration that turns foreign keys off through a pool gets
// another session for its next call, where dropping a table would delete the rows that refer to it.
func (n *Session) allows(a action) error {
	switch {
	case a.code == sqlite3.AUTH_PRAGMA && strings.EqualFold(a.first, "foreign_keys") && a.second != "":
		n.keysOff = !slices.Contains([]string{"on", "true", "yes", "1"}, strings.ToLower(a.second))
		n.store.keysOff.Store(n.keysOff)
	case a.code == sqlite3.AUTH_DROP_TABLE && n.store.keysOff.Load() && !n.keysOff:
		return fmt.Errorf("DROP TABLE is %w, since foreign_keys was turned off on another connection and is on here: "+
			"run both on one sql.Conn, or first set foreign_keys = ON", ErrRefused)
	}
	return sparesStore(a)
}

// sparesStore allows all that leaves the store working.
func sparesStore(a action) error {
	var table string
	switch a.code {
	case sqlite3.AUTH_INSERT, sqlite3.AUTH_UPDATE, sqlite3.AUTH_DELETE, sqlite3.AUTH_DROP_TABLE:
		if a.schema == "main" { // and not the copy that VACUUM makes
			table = a.first
		}
	case sqlite3.AUTH_CREATE_TRIGGER, sqlite3.AUTH_CREATE_INDEX, sqlite3.AUTH_ALTER_TABLE:
		table = a.second
	case sqlite3.AUTH_PRAGMA:
		name, value := strings.ToLower(a.first), strings.ToLower(a.second)
		if allowed, fixed := fixedSettings[name]; fixed && value != "" && !slices.Contains(allowed, value) {
			return fmt.Errorf("PRAGMA %s is %w: the store needs it to be %s", name, ErrRefused, allowed[0])
		}
	}
	if strings.EqualFold(table, recordsTable) || strings.EqualFold(table, storeTable) {
		return fmt.Errorf("a change to %s is %w: the table is the store's own", table, ErrRefused)
	}
	return nil
}

// lingers reports whether an action may change how its connection runs later statements.
func lingers(a action) bool {
	if a.code == sqlite3.AUTH_PRAGMA {
		return a.second != "" && !slices.Contains(inquiries, strings.ToLower(a.first))
	}
	return a.code == sqlite3.AUTH_ATTACH || a.code == sqlite3.AUTH_CREATE_TEMP_TRIGGER || a.schema == "temp"
}

var (
	// inquiries are the pragmas whose argument only says what to look at.
	inquiries = []string{
		"table_info", "table_xinfo", "table_list", "index_info", "index_xinfo", "index_list", "foreign_key_list",
		"foreign_key_check", "integrity_check", "quick_check",
	}
	// readableSettings change nothing if they have no argument. FTS5 reads data_version.
	readableSettings = []string{
		"data_version", "user_version", "schema_version", "application_id", "foreign_keys", "page_size", "page_count",
		"freelist_count", "encoding", "database_list", "collation_list", "function_list", "module_list",
		"compile_options",
	}
	// fixedSettings have the values that a session may set. Its checkpoints copy the branches'
	// pages too, and branches rely on what it commits, so it must sync both. The catalog
	// notices a new schema by its version.
	fixedSettings = map[string][]string{
		"journal_mode": {"wal"}, "locking_mode": {"normal"}, "synchronous": {"full", "extra", "2", "3"},
		"fullfsync": {"on", "true", "yes", "1"}, "checkpoint_fullfsync": {"on", "true", "yes", "1"},
		"writable_schema": {"off", "false", "no", "0", "reset"}, "schema_version": {"left to SQLite"},
	}

	statementNames = map[sqlite3.AuthorizerActionCode]string{
		sqlite3.AUTH_CREATE_INDEX: "CREATE INDEX", sqlite3.AUTH_DROP_INDEX: "DROP INDEX",
		sqlite3.AUTH_CREATE_TABLE: "CREATE TABLE", sqlite3.AUTH_DROP_TABLE: "DROP TABLE",
		sqlite3.AUTH_CREATE_TRIGGER: "CREATE TRIGGER", sqlite3.AUTH_DROP_TRIGGER: "DROP TRIGGER",
		sqlite3.AUTH_CREATE_VIEW: "CREATE VIEW", sqlite3.AUTH_DROP_VIEW: "DROP VIEW",
		sqlite3.AUTH_CREATE_VTABLE: "CREATE VIRTUAL TABLE", sqlite3.AUTH_DROP_VTABLE: "DROP TABLE",
		sqlite3.AUTH_CREATE_TEMP_INDEX: "CREATE TEMP INDEX", sqlite3.AUTH_CREATE_TEMP_TABLE: "CREATE TEMP TABLE",
		sqlite3.AUTH_CREATE_TEMP_TRIGGER: "CREATE TEMP TRIGGER", sqlite3.AUTH_CREATE_TEMP_VIEW: "CREATE TEMP VIEW",
		sqlite3.AUTH_ALTER_TABLE: "ALTER TABLE", sqlite3.AUTH_REINDEX: "REINDEX", sqlite3.AUTH_ANALYZE: "ANALYZE",
		sqlite3.AUTH_ATTACH: "ATTACH", sqlite3.AUTH_DETACH: "DETACH",
	}
)
