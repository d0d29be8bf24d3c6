package sqlstore

import (
	"slices"
	"testing"
)

var parsed = []struct {
	dialect Dialect
	sql     string
	want    Script
}{
	{Postgres, "", nil},
	{Postgres, " ;; -- COMMIT", nil},
	{Postgres, `Savepoint Ab; SAVEPOINT"Ab"`, Script{{Savepoint, "ab"}, {Savepoint, "Ab"}}},
	{MySQL, "SAVEPOINT `Ab`; release savepoint AB", Script{{Savepoint, "ab"}, {Release, "ab"}}},
	{Postgres, "ROLLBACK TRANSACTION TO SAVEPOINT a; rollback to b", Script{{RollbackTo, "a"}, {RollbackTo, "b"}}},
	{Postgres, "END; ROLLBACK AND CHAIN; PREPARE TRANSACTION 'x'", Script{{Verb: End}, {Verb: End}, {Verb: End}}},
	{Postgres, "SET LOCAL a = 1; SET a = 1; LOCK t", Script{{Verb: Preamble}, {Verb: SetSession}, {Verb: Opening}}},
	{Postgres, "SET TRANSACTION READ ONLY; set local transaction_read_only=1", Script{{Verb: Opening}, {Verb: Opening}}},
	{Postgres, "CREATE TABLE t (a int); END", Script{{}, {Verb: End}}},
	{Postgres, "CREATE VIEW v AS SELECT begin atomic FROM t; END", Script{{}, {Verb: End}}},
	{Postgres, "CREATE FUNCTION f(begin atomic) RETURNS int RETURN 1; END", Script{{}, {Verb: End}}},
	{Postgres, "CREATE PROCEDURE p() BEGIN ATOMIC END; END", Script{{}, {Verb: End}}},
	{
		Postgres, "CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 2; END; END",
		Script{{}, {}, {}, {Verb: End}},
	},
	{Postgres, "UPDATE t SET a = 1, b = 2 WHERE c = $1; COMMIT", Script{{}, {Verb: End}}},
	{Postgres, `SELECT 'a\'; COMMIT`, Script{{}, {Verb: End}}},
	{Postgres, `SELECT E'\'; COMMIT', 'it''s; COMMIT', "; COMMIT"`, Script{{}}},
	{Postgres, "DO $a$ BEGIN $$; COMMIT; END $a$; SELECT a$b$; ABORT", Script{{}, {}, {Verb: End}}},
	{Postgres, "/* /* */ ; COMMIT */ SELECT 1", Script{{}}},
	{Postgres, "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END", Script{{}, {}}},
	{MySQL, `SELECT '\'; ROLLBACK TO a', "\"; ROLLBACK TO a" # ; ROLLBACK TO a`, Script{{}}},
	{Postgres, "DELETE FROM t; END", Script{{}, {Verb: End}}},
	{MySQL, "SELECT 1--1; /* /* */ SAVEPOINT a", Script{{}, {Savepoint, "a"}}},
}

func TestStatementsAreToldApartFromQuotesAndComments(t *testing.T) {
	for _, c := range parsed {
		if got := c.dialect.Parse(c.sql); !slices.Equal(got, c.want) {
			t.Errorf("%q: got %v, want %v", c.sql, got, c.want)
		}
	}
}

func FuzzEveryTokenTakesAPartOfTheText(f *testing.F) {
	for _, c := range parsed {
		f.Add(c.sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		for _, d := range []Dialect{Postgres, MySQL} {
			d.Parse(sql)
			d.LimitsItsWait(sql)
			if token, rest := d.next(sql); len(token)+len(rest) > len(sql) || token == "" && rest != "" {
				t.Fatalf("split into %q and %q", token, rest)
			}
		}
	})
}
