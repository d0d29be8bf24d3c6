package postgres_test

import (
	"testing"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/exampletest"
)

func TestExampleTakesAnItemOutOfStock(t *testing.T) {
	exampletest.Run(t, dbserver.Postgres, func(db *sqlurl.Database) {
		t.Setenv("DATABASE_URL", db.Postgres.Config().ConnString())
		Example()
	})
}
