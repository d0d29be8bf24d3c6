package sqlstore

import "testing"

func TestWritesIsFalseOnlyForPlainReads(t *testing.T) {
	for _, d := range []Dialect{Postgres, MySQL} {
		for _, sql := range []string{
			"", "select 1;", "/* update */ SELECT 'delete', \"update\", t.delete, updated_at, share FROM t -- into",
			"(SELECT 1) UNION (SELECT 2)", "WITH a AS (SELECT 1) SELECT replace(x, 'a', 'b') FROM a", "SHOW CREATE TABLE t",
			"SET x = 1; SELECT 1", "EXPLAIN SELECT 1", "SAVEPOINT a", "ROLLBACK TO SAVEPOINT a", "VALUES (1)",
		} {
			if d.Writes(sql) {
				t.Errorf("dialect %d takes %q for a write", d, sql)
			}
		}
		for _, sql := range []string{
			"insert t VALUES (1)", "/* SELECT */ UPDATE t SET a = 1", "SELECT 1; TRUNCATE t", "SHOW x;DROP TABLE t", "CALL p()",
			"WITH a AS (DELETE FROM t RETURNING 1) SELECT 1", "WITH a AS (SELECT 1) INSERT INTO t TABLE a", "named_statement",
			"SELECT 1 INTO t", "SELECT 1 FROM t FOR UPDATE", "SELECT 1 FROM t FOR KEY SHARE", "SELECT 1 LOCK IN SHARE MODE",
			"EXPLAIN ANALYZE UPDATE t SET a = 1", "SET STATEMENT a = 1 FOR TRUNCATE t", "ROLLBACK PREPARED 'a'", "DO $$ $$",
		} {
			if !d.Writes(sql) {
				t.Errorf("dialect %d takes %q for a read", d, sql)
			}
		}
	}
	if !MySQL.Writes("/*!50000 DELETE FROM t */") {
		t.Error("a comment that the server runs is taken for a read")
	}
}
