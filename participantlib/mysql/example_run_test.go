package mysql_test

import (
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/exampletest"
)

func TestExampleTakesAnItemOutOfStock(t *testing.T) {
	exampletest.Run(t, dbserver.MariaDB, func(db *sqlurl.Database) {
		t.Setenv("DATABASE_DSN", db.MySQL.FormatDSN())
		Example()
	})
}
