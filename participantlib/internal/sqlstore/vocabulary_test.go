//go:build unix

package sqlstore_test

import (
	"slices"
	"strings"

	"github.com/optcommit/optcommit/internal/test/dbserver"
)

func (v vocabulary) withRole(role string) vocabulary {
	for _, list := range []*[]string{&v.schema, &v.poolStates, &v.openings, &v.statements} {
		*list = slices.Clone(*list)
		for i, statement := range *list {
			(*list)[i] = strings.ReplaceAll(statement, "TENANT", role)
		}
	}
	return v
}

var vocabularies = map[dbserver.Kind]vocabulary{dbserver.Postgres: postgresWords, dbserver.MariaDB: mariaDBWords}

const postgresProbe = `SELECT concat_ws(' ', current_user, session_user, current_setting('search_path'),
	current_setting('work_mem'), current_setting('synchronous_commit'), current_setting('transaction_isolation'),
	current_setting('transaction_read_only'), current_setting('client_min_messages'))`

var postgresWords = vocabulary{
	schema: []string{
		"CREATE SCHEMA shop; GRANT USAGE ON SCHEMA shop TO PUBLIC; REVOKE USAGE ON SCHEMA public FROM PUBLIC",
		"CREATE TABLE shop.parents (id int PRIMARY KEY, n int CHECK (n < 9))",
		"CREATE TABLE shop.children (id int UNIQUE DEFERRABLE INITIALLY DEFERRED, " +
			"parent int REFERENCES shop.parents INITIALLY DEFERRED)",
		"CREATE TABLE shop.seats (n int, owner name DEFAULT current_user); CREATE TABLE shop.audit (entry text)",
		"ALTER TABLE shop.seats ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON shop.seats USING (owner = current_user)",
		"GRANT ALL ON ALL TABLES IN SCHEMA shop TO PUBLIC",
		`CREATE FUNCTION shop.quota() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF (SELECT count(*) FROM shop.seats WHERE owner = current_user) > 2 THEN RAISE 'over quota'; END IF;
			DELETE FROM shop.audit;
			INSERT INTO shop.audit VALUES (concat_ws(' ', current_user, session_user, current_setting('search_path')));
			RETURN NULL; END $$`,
		"CREATE CONSTRAINT TRIGGER quota AFTER INSERT ON shop.seats INITIALLY DEFERRED " +
			"FOR EACH ROW EXECUTE FUNCTION shop.quota()",
	},
	poolStates: []string{
		"SET ROLE TENANT", "SET SESSION AUTHORIZATION TENANT", "SET search_path = shop", "SET search_path = ''",
		"SET default_transaction_isolation = serializable", "SET default_transaction_read_only = on",
		"SET synchronous_commit = off", "SET lock_timeout = '#min'", "SET statement_timeout = '1min'",
		"SET standard_conforming_strings = off", "SET client_min_messages = error", "SET row_security = off",
	},
	openings: []string{
		"SET LOCAL ROLE TENANT", "SET LOCAL ROLE TENANT", "SET LOCAL SESSION AUTHORIZATION TENANT",
		"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "SET TRANSACTION READ ONLY", "SET TRANSACTION READ WRITE",
		"LOCK TABLE shop.parents",
	},
	statements: []string{
		"INSERT INTO shop.parents VALUES ($1, #)", "UPDATE shop.parents SET n = n + $1 WHERE id = #",
		"DELETE FROM shop.parents WHERE id = #",
		"INSERT INTO shop.children VALUES (#, $1)", "DELETE FROM shop.children WHERE id <= $1",
		"INSERT INTO shop.seats VALUES ($1)", "INSERT INTO shop.seats VALUES (#), (#)", "DELETE FROM shop.seats WHERE n > #",
		"INSERT INTO shop.seats VALUES (#, 'somebody')", "DELETE FROM shop.seats; INSERT INTO shop.seats VALUES (#)",
		"SELECT count(*)::text FROM shop.seats WHERE n <= $1", "SELECT sum(n)::text FROM parents",
		"SELECT (1 / (# - #))::text", postgresProbe,
		"SET LOCAL ROLE TENANT", "SET ROLE TENANT", "RESET ROLE", "SET LOCAL search_path = shop", "SET work_mem = '#MB'",
		"SET CONSTRAINTS ALL IMMEDIATE", "SET LOCAL synchronous_commit = local",
	},
	tables: []string{
		"SELECT string_agg(t::text, ' ' ORDER BY t::text) FROM shop.parents t",
		"SELECT string_agg(t::text, ' ' ORDER BY t::text) FROM shop.children t",
		"SELECT string_agg(t::text, ' ' ORDER BY t::text) FROM shop.seats t",
		"SELECT string_agg(t::text, ' ' ORDER BY t::text) FROM shop.audit t",
	},
	probe: postgresProbe + " || current_setting('lock_timeout') || current_setting('idle_in_transaction_session_timeout')",
}

const mariaDBState = `CURRENT_ROLE(), @@sql_mode, @@autocommit, @@tx_isolation, @@tx_read_only, @@foreign_key_checks,
	@@collation_connection, @v, DATABASE() = 'information_schema'`

var mariaDBWords = vocabulary{
	schema: []string{
		"CREATE TABLE parents (id INT PRIMARY KEY, n TINYINT CHECK (n <> 9))",
		"CREATE TABLE children (id INT PRIMARY KEY, parent INT, FOREIGN KEY (parent) REFERENCES parents (id))",
		"CREATE TABLE audit (entry VARCHAR(64))",
		`CREATE TRIGGER quota AFTER INSERT ON children FOR EACH ROW BEGIN
			DELETE FROM audit; INSERT INTO audit VALUES (concat_ws(' ', NEW.id, @v));
			IF NEW.id = NEW.parent THEN SIGNAL SQLSTATE '45000'; END IF; END`,
		"CREATE PROCEDURE half(k INT) BEGIN UPDATE parents SET n = 0 WHERE id = k; INSERT INTO parents VALUES (3, 3); END",
	},
	poolStates: []string{
		"SET autocommit = 0", "SET autocommit = 0\nUPDATE parents SET n = # WHERE id = #",
		"BEGIN\nDELETE FROM children WHERE id = #", "LOCK TABLES audit READ", "SET ROLE TENANT",
		"SET sql_mode = ''", "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES,EMPTY_STRING_IS_NULL'",
		"SET sql_mode = ORACLE",
		"SET completion_type = 1", "SET SESSION TRANSACTION READ ONLY",
		"SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE",
		"SET TRANSACTION READ ONLY", "SET character_set_connection = utf16", "SET sql_safe_updates = 1",
		"SET innodb_lock_wait_timeout = 7#, idle_transaction_timeout = 60#", "USE information_schema",
	},
	openings: []string{"SET @v = #", "SET ROLE TENANT", "SET foreign_key_checks = 0"},
	statements: []string{
		"INSERT INTO parents VALUES (?, #)", "INSERT INTO parents VALUES (#, 1), (#, #00)",
		"UPDATE parents SET n = n + ? WHERE id = #", "DELETE FROM parents WHERE id = #",
		"INSERT INTO children VALUES (#, ?)", "DELETE FROM children WHERE id <= ?", "CALL half(#)",
		"SELECT sum(n) FROM parents WHERE id <= ?", "SELECT count(*) FROM children FOR UPDATE",
		"SELECT (SELECT n FROM parents WHERE id <= #)", "SELECT concat_ws(' ', " + mariaDBState + ")",
		"SET @v = #", "SET sql_mode = ''", "SET ROLE NONE",
	},
	tables: []string{
		"SELECT group_concat(id, ':', n ORDER BY id) FROM parents",
		"SELECT group_concat(id, ':', parent ORDER BY id) FROM children",
		"SELECT group_concat(entry) FROM audit",
	},
	probe: "SELECT concat_ws(' ', " + mariaDBState + ", @@innodb_lock_wait_timeout, @@idle_transaction_timeout)",
}
