package sqlurl

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
)

var plainName = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,47}$`)

// CheckTablePrefix refuses a prefix that [Database.Open] would.
func CheckTablePrefix(prefix string) error {
	if prefix != "" && !plainName.MatchString(prefix) {
		return fmt.Errorf("table prefix %q: want at most 48 of a-z, 0-9 and _, not starting with a digit", prefix)
	}
	return nil
}

// Labelled reports whether a participant has been opened on the database before.
func (d *Database) Labelled(ctx context.Context, tablePrefix string) (bool, error) {
	if err := CheckTablePrefix(tablePrefix); err != nil {
		return false, err
	}
	err := d.SQL.QueryRowContext(ctx, "SELECT 1 FROM "+cmp.Or(tablePrefix, "optcommit_")+"label").Scan(new(int))
	pg, _ := errors.AsType[*pgconn.PgError](err)
	my, _ := errors.AsType[*mysql.MySQLError](err)
	noTable := pg != nil && pg.Code == "42P01" || my != nil && my.Number == 1146
	if noTable || errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// Refused reports whether err says that the user, the password, the privileges or
// the database's name is wrong, which waiting will not mend.
func Refused(err error) bool {
	if pg, ok := errors.AsType[*pgconn.PgError](err); ok {
		return slices.Contains([]string{"28000", "28P01", "3D000", "42501"}, pg.Code)
	}
	my, ok := errors.AsType[*mysql.MySQLError](err)
	return ok && slices.Contains([]uint16{1044, 1045, 1049, 1130, 1142, 1698}, my.Number)
}

// Prepared lists the prepared transactions, whoever made them: those of the
// database on PostgreSQL, and those of the whole server on MySQL.
func (d *Database) Prepared(ctx context.Context) ([]string, error) {
	query := "XA RECOVER"
	if d.Postgres != nil {
		query = "SELECT 0, 0, 0, gid FROM pg_prepared_xacts WHERE database = current_database()"
	}
	rows, err := d.SQL.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var names []string
	for rows.Next() {
		var name string
		if err := rows.Scan(new(int64), new(int64), new(int64), &name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, rows.Err()
}
