package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// findSchema names the tables with their schema, since a branch may change its
// search path. If the path has no label table, it is the schema for new tables.
func (db *database) findSchema(ctx context.Context) error {
	r, err := db.run(ctx, `SELECT coalesce((
		SELECT nspname FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
		WHERE c.oid = to_regclass(`+literal(db.LabelTable)+`)), current_schema())`)
	if err != nil {
		return err
	}
	if r.value() == "" {
		return errors.New("search_path names no schema that this role can use")
	}
	db.schema = pgx.Identifier{r.value()}.Sanitize()
	db.labels, db.marks = db.schema+"."+db.LabelTable, db.schema+"."+db.MarksTable
	return nil
}

func (db *database) Label(ctx context.Context, proposed string) (string, error) {
	if err := db.createTables(ctx); err != nil {
		return "", err
	}
	// A later release's tables may differ in all else, so this comes before any use
	// of them. If it cannot be read, the check of privileges says why.
	if r, err := db.transact(ctx, "SELECT format FROM "+db.labels); err == nil && len(r.rows) > 0 {
		format, _ := strconv.Atoi(r.value()) // Zero is refused.
		if err := sqlstore.CheckFormat(db.labels, format); err != nil {
			return "", err
		}
	}
	if err := db.checkPrivileges(ctx); err != nil {
		return "", err
	}
	r, err := db.transact(ctx, fmt.Sprintf(`INSERT INTO %s (id, format, label) VALUES (1, %d, %s) ON CONFLICT DO NOTHING;
		SELECT label FROM %[1]s WHERE id = 1`, db.labels, sqlstore.Format, literal(proposed)))
	db.label = r.value()
	db.madeLabel = db.label == proposed
	return db.label, err
}

// lockTables keeps processes that start together from colliding in the catalog.
func (db *database) lockTables() string {
	return "SELECT pg_advisory_xact_lock(hashtext('optcommit'), hashtext(" + literal(db.LabelTable) + "));"
}

func (db *database) createTables(ctx context.Context) error {
	// Even IF NOT EXISTS needs a privilege.
	r, err := db.transact(ctx, "SELECT to_regclass("+literal(db.labels)+") IS NOT NULL")
	if err != nil || r.value() == "t" {
		return err
	}
	_, err = db.transact(ctx, db.lockTables()+`
		CREATE TABLE IF NOT EXISTS `+db.labels+` (
			id int PRIMARY KEY CHECK (id = 1), format int NOT NULL, label text NOT NULL, syncs bigint NOT NULL DEFAULT 0);
		CREATE TABLE IF NOT EXISTS `+db.marks+` (branch text COLLATE "C" PRIMARY KEY) WITH (vacuum_truncate = off)`)
	if err != nil {
		return fmt.Errorf("create tables %s and %s (grant CREATE on the schema, "+
			"or create them as docs/databases.md shows): %w", db.labels, db.marks, err)
	}
	db.madeTables = true
	return nil
}

func (db *database) checkPrivileges(ctx context.Context) error {
	for table, privileges := range map[string]string{db.labels: "SELECT,INSERT,UPDATE", db.marks: "SELECT,INSERT,DELETE"} {
		r, err := db.transact(ctx, `SELECT string_agg(p, ', ') FROM unnest('{`+privileges+`}'::text[]) p
			WHERE NOT has_table_privilege(`+literal(table)+`, p)`)
		if err != nil {
			return err
		}
		if missing := r.value(); missing != "" {
			return fmt.Errorf("this role needs GRANT %s ON %s", missing, table)
		}
	}
	return nil
}

func (db *database) Place() string {
	return fmt.Sprintf("table %s in database %q (check search_path, the URL and Options.TablePrefix)",
		db.labels, db.pool.Config().ConnConfig.Database)
}

func (db *database) Unlabel(ctx context.Context) (err error) {
	switch {
	case db.madeTables:
		_, err = db.transact(ctx, db.lockTables()+"DROP TABLE IF EXISTS "+db.labels+", "+db.marks)
	case db.madeLabel:
		_, err = db.transact(ctx, "DELETE FROM "+db.labels+" WHERE label = "+literal(db.label))
	}
	return err
}
