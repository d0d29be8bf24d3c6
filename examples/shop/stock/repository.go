package stock

import (
	"context"
	"errors"

	"github.com/jmoiron/sqlx"
)

var errTooFew = errors.New("too few are left")

// repository is ordinary sqlx code, which knows nothing of optcommit.
type repository struct{ db *sqlx.DB }

const schema = "CREATE TABLE IF NOT EXISTS items (name VARCHAR(200) PRIMARY KEY, on_hand BIGINT NOT NULL)"

func (r repository) add(ctx context.Context, item string, quantity int64) error {
	_, err := r.db.ExecContext(ctx, "INSERT INTO items VALUES (?, ?) ON DUPLICATE KEY UPDATE on_hand = on_hand + ?",
		item, quantity, quantity)
	return err
}

func (r repository) count(ctx context.Context, item string) (onHand int64, err error) {
	err = r.db.GetContext(ctx, &onHand, "SELECT on_hand FROM items WHERE name = ? FOR UPDATE", item)
	return onHand, err
}

// take has a transaction of its own. Within a distributed one, that is a savepoint.
func (r repository) take(ctx context.Context, item string, quantity int64) (left int64, err error) {
	tx, err := r.db.BeginTxx(ctx, nil)
	if err != nil {
		return 0, err
	}
	defer tx.Rollback() //nolint:errcheck // It fails after Commit.
	if err := tx.GetContext(ctx, &left, "SELECT on_hand FROM items WHERE name = ? FOR UPDATE", item); err != nil {
		return 0, err
	} else if left < quantity {
		return left, errTooFew
	}
	if _, err := tx.ExecContext(ctx, "UPDATE items SET on_hand = ? WHERE name = ?", left-quantity, item); err != nil {
		return 0, err
	}
	return left - quantity, tx.Commit()
}
