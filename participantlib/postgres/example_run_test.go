package postgres_test

import (
	"testing"

	"github.com/optcommit/optcommit/internal/dbserver"
	"github.com/optcommit/optcommit/internal/sqlurl"
	"github.com/optcommit/optcommit/participantlib/internal/exampletest"
)

func TestExampleTakesAnItemOutOfStock(t *testing.T) {
	exampletest.Run(t, dbserver.Postgres, func(db *sqlurl.Database) {
		t.Setenv("DATABASE_URL", db.Postgres.Config().ConnString())
		Example()
	})
}
