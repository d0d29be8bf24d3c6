//go:build unix

package orms

import (
	"context"
	"database/sql"
	"errors"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	"entgo.io/ent/dialect/sql/sqlgraph"
	"entgo.io/ent/schema/field"
	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jmoiron/sqlx"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/mysqldialect"
	"github.com/uptrace/bun/dialect/pgdialect"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"
)

// Nothing in this file knows of optcommit.

// repository is an application's code for one table.
type repository interface {
	create(ctx context.Context, id int) error
	add(ctx context.Context, id, amount int) error
	balance(ctx context.Context, id int) (int, error)
	// atomically uses the library's own transactions.
	atomically(ctx context.Context, work func(repository) error) error
	isDuplicate(err error) bool
}

type account struct {
	ID      int `gorm:"autoIncrement:false" bun:",pk"`
	Balance int
}

// libraries has the whole set-up of each. kind is "postgres" or "mysql".
var libraries = map[string]func(db *sql.DB, kind string) (repository, error){
	"sql": func(db *sql.DB, kind string) (repository, error) {
		return sqlRepository{db: db, on: db, bind: sqlx.BindType(kind)}, nil
	},
	"sqlx": func(db *sql.DB, kind string) (repository, error) {
		x := sqlx.NewDb(db, kind)
		return sqlxRepository{db: x, on: x}, nil
	},
	"gorm": func(db *sql.DB, kind string) (repository, error) { return openGORM(db, kind, gorm.Config{}) },
	"gorm-prepared": func(db *sql.DB, kind string) (repository, error) {
		return openGORM(db, kind, gorm.Config{PrepareStmt: true, SkipDefaultTransaction: true})
	},
	"ent": func(db *sql.DB, kind string) (repository, error) {
		driver := entsql.OpenDB(kind, db)
		return entRepository{db: driver, on: driver}, nil
	},
	"bun": func(db *sql.DB, kind string) (repository, error) {
		if kind == "mysql" {
			return bunRepository{db: bun.NewDB(db, mysqldialect.New())}, nil
		}
		return bunRepository{db: bun.NewDB(db, pgdialect.New())}, nil
	},
}

func openGORM(db *sql.DB, kind string, config gorm.Config) (repository, error) {
	dialector := gormpostgres.New(gormpostgres.Config{Conn: db})
	if kind == "mysql" {
		dialector = gormmysql.New(gormmysql.Config{Conn: db})
	}
	config.TranslateError, config.Logger = true, logger.Discard
	g, err := gorm.Open(dialector, &config)
	return gormRepository{g}, err
}

// driverErrors is for the libraries that pass the driver's errors on.
type driverErrors struct{}

func (driverErrors) isDuplicate(err error) bool {
	switch e := err.(type) { //nolint:errorlint // Much code does it this way.
	case *pgconn.PgError:
		return e.Code == "23505"
	case *mysql.MySQLError:
		return e.Number == 1062
	}
	return false
}

// finish ends a transaction whose work has returned err.
func finish(tx interface {
	Commit() error
	Rollback() error
}, err error) error {
	if err == nil {
		return tx.Commit()
	}
	if rollbackErr := tx.Rollback(); rollbackErr != nil {
		return errors.Join(err, rollbackErr)
	}
	return err
}

type sqlRepository struct {
	driverErrors
	db   *sql.DB
	bind int
	on   interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		QueryRowContext(context.Context, string, ...any) *sql.Row
	}
}

func (r sqlRepository) create(ctx context.Context, id int) error {
	_, err := r.on.ExecContext(ctx, sqlx.Rebind(r.bind, "INSERT INTO accounts VALUES (?, 0)"), id)
	return err
}

func (r sqlRepository) add(ctx context.Context, id, amount int) error {
	query := sqlx.Rebind(r.bind, "UPDATE accounts SET balance = balance + ? WHERE id = ?")
	_, err := r.on.ExecContext(ctx, query, amount, id)
	return err
}

func (r sqlRepository) balance(ctx context.Context, id int) (n int, err error) {
	err = r.on.QueryRowContext(ctx, sqlx.Rebind(r.bind, "SELECT balance FROM accounts WHERE id = ?"), id).Scan(&n)
	return n, err
}

func (r sqlRepository) atomically(ctx context.Context, work func(repository) error) error {
	tx, err := r.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	r.on = tx
	return finish(tx, work(r))
}

type sqlxRepository struct {
	driverErrors
	db *sqlx.DB
	on sqlx.ExtContext
}

func (r sqlxRepository) create(ctx context.Context, id int) error {
	_, err := sqlx.NamedExecContext(ctx, r.on, "INSERT INTO accounts VALUES (:id, :balance)", account{ID: id})
	return err
}

func (r sqlxRepository) add(ctx context.Context, id, amount int) error {
	_, err := r.on.ExecContext(ctx, r.on.Rebind("UPDATE accounts SET balance = balance + ? WHERE id = ?"), amount, id)
	return err
}

func (r sqlxRepository) balance(ctx context.Context, id int) (int, error) {
	var a account
	err := sqlx.GetContext(ctx, r.on, &a, r.on.Rebind("SELECT * FROM accounts WHERE id = ?"), id)
	return a.Balance, err
}

func (r sqlxRepository) atomically(ctx context.Context, work func(repository) error) error {
	tx, err := r.db.BeginTxx(ctx, nil)
	if err != nil {
		return err
	}
	r.on = tx
	return finish(tx, work(r))
}

type gormRepository struct{ db *gorm.DB }

func (r gormRepository) isDuplicate(err error) bool { return errors.Is(err, gorm.ErrDuplicatedKey) }

func (r gormRepository) create(ctx context.Context, id int) error {
	return r.db.WithContext(ctx).Create(&account{ID: id}).Error
}

func (r gormRepository) add(ctx context.Context, id, amount int) error {
	return r.db.WithContext(ctx).Model(&account{ID: id}).Update("balance", gorm.Expr("balance + ?", amount)).Error
}

func (r gormRepository) balance(ctx context.Context, id int) (int, error) {
	var a account
	err := r.db.WithContext(ctx).First(&a, id).Error
	return a.Balance, err
}

func (r gormRepository) atomically(ctx context.Context, work func(repository) error) error {
	return r.db.WithContext(ctx).Transaction(func(tx *gorm.DB) error { return work(gormRepository{tx}) })
}

// entRepository makes the calls that ent's generated code makes.
type entRepository struct {
	db *entsql.Driver
	on dialect.Driver
}

var entID = sqlgraph.NewFieldSpec("id", field.TypeInt)

func (r entRepository) isDuplicate(err error) bool { return sqlgraph.IsUniqueConstraintError(err) }

func (r entRepository) create(ctx context.Context, id int) error {
	spec := sqlgraph.NewCreateSpec("accounts", &sqlgraph.FieldSpec{Column: "id", Type: field.TypeInt, Value: id})
	spec.SetField("balance", field.TypeInt, 0)
	return sqlgraph.CreateNode(ctx, r.on, spec)
}

func (r entRepository) add(ctx context.Context, id, amount int) error {
	spec := sqlgraph.NewUpdateSpec("accounts", []string{"id", "balance"},
		&sqlgraph.FieldSpec{Column: "id", Type: field.TypeInt, Value: id})
	spec.AddField("balance", field.TypeInt, amount)
	spec.ScanValues = func([]string) ([]any, error) { return []any{new(int), new(int)}, nil }
	spec.Assign = func([]string, []any) error { return nil }
	return sqlgraph.UpdateNode(ctx, r.on, spec)
}

func (r entRepository) balance(ctx context.Context, id int) (n int, err error) {
	spec := sqlgraph.NewQuerySpec("accounts", []string{"balance"}, entID)
	spec.Predicate = entsql.FieldEQ("id", id)
	spec.ScanValues = func([]string) ([]any, error) { return []any{&n}, nil }
	spec.Assign = func([]string, []any) error { return nil }
	err = sqlgraph.QueryNodes(ctx, r.on, spec)
	return n, err
}

func (r entRepository) atomically(ctx context.Context, work func(repository) error) error {
	tx, err := r.db.Tx(ctx)
	if err != nil {
		return err
	}
	r.on = entTx{tx, r.db.Dialect()}
	return finish(tx, work(r))
}

// entTx is the driver of a client in a transaction.
type entTx struct {
	dialect.ExecQuerier
	kind string
}

func (t entTx) Tx(context.Context) (dialect.Tx, error) { return dialect.NopTx(t), nil }
func (t entTx) Dialect() string                        { return t.kind }
func (t entTx) Close() error                           { return nil }

type bunRepository struct {
	driverErrors
	db bun.IDB
}

func (r bunRepository) create(ctx context.Context, id int) error {
	_, err := r.db.NewInsert().Model(&account{ID: id}).Exec(ctx)
	return err
}

func (r bunRepository) add(ctx context.Context, id, amount int) error {
	_, err := r.db.NewUpdate().Model(&account{ID: id}).Set("balance = balance + ?", amount).WherePK().Exec(ctx)
	return err
}

func (r bunRepository) balance(ctx context.Context, id int) (int, error) {
	a := account{ID: id}
	err := r.db.NewSelect().Model(&a).WherePK().Scan(ctx)
	return a.Balance, err
}

func (r bunRepository) atomically(ctx context.Context, work func(repository) error) error {
	return r.db.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error { return work(bunRepository{db: tx}) })
}
