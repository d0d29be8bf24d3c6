package mysql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

func (db *database) Label(ctx context.Context, proposed string) (string, error) {
	// A later release's tables may differ in all else, so this comes before any use
	// of them. If it cannot be read, the checks below say why.
	var format int
	if db.own.QueryRowContext(ctx, "SELECT format FROM "+db.labels).Scan(&format) == nil && format != sqlstore.Format {
		return "", sqlstore.CheckFormat(db.labels, format)
	}
	for _, step := range []func(context.Context) error{db.checkEngines, db.createTables, db.checkPrivileges} {
		if err := step(ctx); err != nil {
			return "", err
		}
	}
	// The update makes a label durable that a sibling wrote a moment ago.
	err := db.exec(ctx, fmt.Sprintf(`INSERT INTO %s (id, format, label) VALUES (1, %d, X'%x')
		ON DUPLICATE KEY UPDATE syncs = syncs + 1`, db.labels, sqlstore.Format, proposed))
	if err != nil {
		return "", err
	}
	err = db.own.QueryRowContext(ctx, "SELECT label FROM "+db.labels+" WHERE id = 1").Scan(&db.label)
	db.madeLabel = db.label == proposed
	return db.label, err
}

func (db *database) Place() string {
	return fmt.Sprintf("table %s (check the database in the data source name, and Options.TablePrefix)", db.labels)
}

func (db *database) Unlabel(ctx context.Context) error {
	var err error
	if db.madeLabel { // first, since the user may have the right to create tables and not to drop them
		err = db.exec(ctx, fmt.Sprintf("DELETE FROM %s WHERE id = 1 AND label = X'%x'", db.labels, db.label))
	}
	if db.madeTables {
		return db.exec(ctx, "DROP TABLE IF EXISTS "+db.labels+", "+db.marks)
	}
	return err
}

func (db *database) createTables(ctx context.Context) error {
	created := 0
	for _, table := range []struct{ name, columns string }{
		{db.labels, "id INT PRIMARY KEY, format INT NOT NULL, " +
			"label VARBINARY(1024) NOT NULL, syncs BIGINT NOT NULL DEFAULT 0"},
		{db.marks, "branch VARBINARY(128) PRIMARY KEY"},
	} {
		// Even IF NOT EXISTS needs a privilege, and can wait for open branches.
		if db.exec(ctx, "SELECT 1 FROM "+table.name+" LIMIT 0") == nil {
			continue
		}
		if err := db.exec(ctx, "CREATE TABLE IF NOT EXISTS "+table.name+" ("+table.columns+") ENGINE = InnoDB"); err != nil {
			return fmt.Errorf("table %s is missing, or this user may not read it "+
				"(GRANT CREATE, or run the statements in docs/databases.md): %w", table.name, err)
		}
		created++
	}
	db.madeTables = created == 2
	return nil
}

func (db *database) checkEngines(ctx context.Context) error {
	query := `SELECT table_name, engine FROM information_schema.tables
		WHERE table_schema = DATABASE() AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED') AND engine <> 'InnoDB'`
	if db.allowOtherEngines {
		query += " AND table_name IN ('" + db.LabelTable + "', '" + db.MarksTable + "')"
	}
	var table, engine string
	switch err := db.own.QueryRowContext(ctx, query).Scan(&table, &engine); {
	case errors.Is(err, sql.ErrNoRows):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("table %q uses %s, which a rollback does not undo: convert it to InnoDB, "+
		"or set Options.AllowOtherEngines if no branch writes to it", table, engine)
}

func (db *database) checkPrivileges(ctx context.Context) error {
	for _, statement := range []string{
		"SELECT 1 FROM " + db.marks + " LIMIT 0",
		"INSERT INTO " + db.marks + " (branch) SELECT '' FROM DUAL WHERE FALSE",
		"DELETE FROM " + db.marks + " WHERE branch = ''",
		"UPDATE " + db.labels + " SET syncs = 0 WHERE id = 0",
	} {
		if err := db.exec(ctx, statement); err != nil {
			return fmt.Errorf("this user needs SELECT, INSERT, UPDATE and DELETE on %s and %s: %w", db.labels, db.marks, err)
		}
	}
	return nil
}
