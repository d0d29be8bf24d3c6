// Package orms tests that code written for database/sql, sqlx, GORM, ent or bun joins a
// transaction unchanged. It is a module of its own, so that the product depends on none of them.
package orms
