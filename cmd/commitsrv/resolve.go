package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/cmd/commitsrv/internal/monitor"
	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/base/textfile"
	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/multicast/sender"
	"github.com/optcommit/optcommit/participantlib"
)

const passwordVariable = "OPTCOMMIT_DATABASE_PASSWORD" //nolint:gosec // A name, not a secret.

// resolver is a process that serves an SQL participant and does no work of its
// own, which leaves the recovery that every such process runs.
type resolver struct {
	cluster                   connectFlags
	logging                   logFlags
	participant, database     string
	passwordFile, tablePrefix string
	metrics                   metricsFlag
	monitor                   *monitor.Resolver // set while it serves
}

func resolveCommand() *cobra.Command {
	var r resolver
	cmd := &cobra.Command{
		Use:   "resolve --participant NAME --database URL",
		Short: "Finish a database's prepared branches while its application is down",
		Long: `Run beside a PostgreSQL or MariaDB database until stopped, and commit or
roll back the branches that the application's processes have left prepared.

It needs a participant certificate for NAME, and should connect as the
application's database user. The password comes from --password-file, else from
$` + passwordVariable + `, else from the URL.`,
		Args: cobra.NoArgs,
		// The warnings wait for the log.
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return readEnvironment(cmd.Flags()) },
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, err := r.logging.logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			logUnknownVariables(cmd, log)
			return r.run(cmd.Context(), log)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&r.participant, "participant", "", "`name` under which the application opens the database")
	flags.StringVar(&r.database, "database", "", "`URL` of the database: postgres://... or mysql://...")
	flags.StringVar(&r.passwordFile, "password-file", "", "`file` that holds the database's password")
	flags.StringVar(&r.tablePrefix, "table-prefix", "optcommit_",
		"`prefix` that the application sets as Options.TablePrefix")
	fromEnvironment(flags, "participant", "database", "password-file", "table-prefix")
	r.cluster.register(flags)
	r.metrics.register(flags)
	r.logging.register(flags, "info")
	return cmd
}

func (r *resolver) run(ctx context.Context, log zerolog.Logger) error {
	if r.participant == "" || r.database == "" {
		return errors.New("resolve needs --participant and --database")
	}
	if err := names.Check(r.participant); err != nil {
		return fmt.Errorf("--participant: %w", err)
	}
	if err := sqlurl.CheckTablePrefix(r.tablePrefix); err != nil {
		return err
	}
	password, err := r.password()
	if err != nil {
		return err
	}
	db, err := sqlurl.New(r.database, sqlurl.PoolOptions{Password: password, MaxConns: 1})
	if err != nil {
		return err
	}
	defer db.Close()

	config := participantlib.Config{Logger: log}
	if config.Members, config.Identity, err = r.cluster.load(); err != nil {
		return err
	}
	if claims := config.Identity.Claims(); claims.Role != certs.RoleParticipant || !claims.Allows(r.participant) {
		return fmt.Errorf("the certificate is for %s %q, and resolve needs one for participant %s",
			claims.Role, claims.Names, r.participant)
	}
	listener, err := r.metrics.listen(ctx)
	if err != nil {
		return err
	}
	r.monitor = monitor.StartResolver(listener, monitor.ResolverConfig{
		Participant: r.participant, Identity: config.Identity, Version: thisBuild().Version, Logger: log,
	})
	defer r.monitor.Close()
	if err := r.serve(ctx, config, db); ctx.Err() == nil {
		return err
	}
	return nil // It was told to stop.
}

func (r *resolver) serve(ctx context.Context, config participantlib.Config, db *sqlurl.Database) error {
	log := config.Logger.With().Str("participant", r.participant).Stringer("database", db).Logger()
	if err := r.awaitLabel(ctx, db, log); err != nil {
		return err
	}
	r.monitor.Waiting("waiting for the cluster")
	client, err := r.awaitCluster(ctx, config, log)
	if err != nil {
		return err
	}
	defer client.Close()
	// The resolver writes to none of the application's tables, whatever their engine.
	store, err := db.Open(ctx, client, r.participant, sqlurl.Options{TablePrefix: r.tablePrefix, AllowOtherEngines: true})
	if err != nil {
		return err
	}
	defer store.Close()
	log.Info().Msg("resolving")
	if addr, _ := r.metrics.address(); addr != "" {
		return r.watch(ctx, config, db)
	}
	<-ctx.Done()
	return nil
}

// watch keeps the probes current until ctx ends. It has a connection of its own,
// since a client can tell whether there is a leader only by running a transaction.
func (r *resolver) watch(ctx context.Context, config participantlib.Config, db *sqlurl.Database) error {
	probe, err := sender.Connect(ctx, sender.Config{Members: config.Members, Identity: config.Identity})
	if err != nil {
		return err
	}
	defer probe.Close()
	r.monitor.Watch(ctx, monitor.ResolverChecks{Cluster: probe.Ready, Prepared: db.Prepared})
	return nil
}

// awaitCluster connects, however long the cluster takes to come up.
func (r *resolver) awaitCluster(
	ctx context.Context, config participantlib.Config, log zerolog.Logger,
) (*participantlib.Client, error) {
	for {
		attempt, cancel := context.WithTimeout(ctx, r.cluster.timeout)
		client, err := participantlib.Connect(attempt, config)
		timedOut := attempt.Err() != nil && ctx.Err() == nil
		cancel()
		if err == nil || !timedOut {
			return client, err
		}
		log.Warn().Err(err).Msg("waiting for the cluster")
	}
}

// awaitLabel waits until the database is up and the application has labelled it.
// If the resolver did that, a wrong URL would bind the name to the wrong database.
func (r *resolver) awaitLabel(ctx context.Context, db *sqlurl.Database, log zerolog.Logger) error {
	log = log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 30 * time.Second})
	for {
		attempt, cancel := context.WithTimeout(ctx, 10*time.Second)
		labelled, err := db.Labelled(attempt, r.tablePrefix)
		cancel()
		switch {
		case labelled:
			return nil
		case sqlurl.Refused(err):
			return fmt.Errorf("%s: %w", db, err)
		case err != nil:
			r.monitor.Waiting("waiting for the database")
			log.Warn().Err(err).Msg("waiting for the database")
		default:
			r.monitor.Waiting("waiting for the application to label the database")
			log.Warn().Msg("waiting for the application to label the database; if it has, check --database and --table-prefix")
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(500 * time.Millisecond):
		}
	}
}

// password returns the file's only line, without the space around it.
func (r *resolver) password() (string, error) {
	if r.passwordFile == "" {
		return os.Getenv(passwordVariable), nil
	}
	text, err := textfile.Read(r.passwordFile)
	if err != nil {
		return "", fmt.Errorf("--password-file: %w", err)
	}
	password := strings.TrimSpace(string(text))
	if password == "" || strings.Contains(password, "\n") {
		return "", errors.New("--password-file: want a file with the password alone, on one line")
	}
	return password, nil
}
