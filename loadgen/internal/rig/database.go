package rig

import (
	"context"
	"fmt"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
	"github.com/optcommit/optcommit/loadgen/internal/store"
)

// database is a throwaway server. Each serves one participant.
type database struct {
	name   string
	server *dbserver.Server
}

// startDatabases gives each SQL participant a server and a loaded table.
func (r *rig) startDatabases(ctx context.Context) error {
	s := r.env.Settings
	r.site.Databases = map[int]store.Database{}
	for p := range s.Participants {
		kind, url := s.StoreAt(p)
		if !settings.Served(kind) {
			continue
		}
		db := store.Database{
			Kind: kind, URL: url, Name: r.site.ParticipantName(p), Shared: url != "", Connections: s.Clients + 4,
		}
		if url == "" {
			room := fmt.Sprint(3*s.Clients + 50) // the sessions of a killed participant linger
			limits := dbserver.Settings{"max_connections": room}
			if kind == settings.Postgres {
				limits["max_prepared_transactions"] = room
			}
			server, err := dbserver.Start(ctx, dbserver.Kind(kind), limits)
			if err != nil {
				return err
			}
			r.closers = append(r.closers, server.Close)
			r.databases = append(r.databases, &database{fmt.Sprint(kind, p+1), server})
			db.URL = server.URL()
		}
		if err := db.Create(ctx); err != nil {
			return fmt.Errorf("--%s: %w", kind, err)
		}
		if db.Shared {
			r.closers = append(r.closers, func() error { return db.Drop(context.WithoutCancel(ctx)) })
		}
		if err := db.Load(ctx, p, s.Participants, s.Keys); err != nil {
			return fmt.Errorf("--%s: %w", kind, err)
		}
		r.site.Databases[p] = db
	}
	return nil
}
