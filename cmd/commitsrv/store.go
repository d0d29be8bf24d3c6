package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/cmd/commitsrv/internal/salvage"
)

// storeCmd is any one of the commands under store.
type storeCmd struct {
	list          string
	commit, abort bool
	rulings       map[salvage.Subject]bool // the operator's own: true for a commit
	yes           bool
}

func storeCommand() *cobra.Command {
	c := new(storeCmd)
	var asJSON bool
	var timeout time.Duration
	list := &cobra.Command{
		Use: "list --stores-file FILE", Args: cobra.NoArgs,
		Short: "List the stores' prepared branches, and what the evidence says of each",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return c.withSite(cmd.Context(), timeout, func(site *salvage.Site) error {
				_, err := c.judge(site, cmd.OutOrStdout(), asJSON)
				return err
			})
		},
	}
	list.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	var prefix string
	scan := &cobra.Command{
		Use: "scan --stores-file FILE PARTICIPANT", Args: cobra.ExactArgs(1),
		Short: "Print the committed keys and values of a kv store, quoted, one pair to a line",
		RunE: func(cmd *cobra.Command, args []string) error {
			return c.withSite(cmd.Context(), timeout, func(site *salvage.Site) error {
				return site.Scan(cmd.Context(), args[0], func(key string, value []byte) (err error) {
					if strings.HasPrefix(key, prefix) {
						_, err = fmt.Fprintf(cmd.OutOrStdout(), "%q %q\n", key, value)
					}
					return err
				})
			})
		},
	}
	scan.Flags().StringVar(&prefix, "prefix", "", "print only the keys that start with this `text`")
	settle := operatorCommand(&cobra.Command{
		Use: "settle --stores-file FILE [(--commit | --abort) ID...] --yes", Args: c.readRulings,
		Short: "Finish the prepared branches that the evidence or the operator decides",
		Long: "Finish the prepared branches that the stores' evidence decides, and those that you\n" +
			"decide. An ID is a transaction's, or TRANSACTION:NONCE for one branch. Decisions are\n" +
			"final, and are kept in FILE.journal. Without --yes, only show what would happen.\n" +
			"--members names the new cluster. Read docs/repair.md first.",
	}, c.againstNewCluster(c.settle))
	settle.Flags().BoolVar(&c.commit, "commit", false, "you know that these transactions committed")
	settle.Flags().BoolVar(&c.abort, "abort", false, "you know that these transactions did not commit")
	move := operatorCommand(&cobra.Command{
		Use: "move --stores-file FILE --yes", Args: cobra.NoArgs,
		Short: "Give settled stores, with their data, to the new cluster at --members",
	}, c.againstNewCluster(c.move))
	for _, cmd := range []*cobra.Command{list, scan, settle, move} {
		cmd.Flags().StringVar(&c.list, "stores-file", "", "TOML `file` that lists the stores: see docs/repair.md")
		if cmd == list || cmd == scan {
			cmd.Flags().DurationVar(&timeout, "timeout", 10*time.Second, "how long to wait for a store")
			fromEnvironment(cmd.Flags(), "timeout")
		} else {
			cmd.Flags().BoolVar(&c.yes, "yes", false, "confirm that every disk of the old cluster is permanently lost")
		}
	}
	return commandGroup("store", "Rescue the stores of a cluster that has lost every disk", list, scan, settle, move)
}

func (c *storeCmd) withSite(ctx context.Context, timeout time.Duration, do func(*salvage.Site) error) error {
	if c.list == "" {
		return errors.New("--stores-file must name the file that lists the stores: see docs/repair.md")
	} else if timeout <= 0 {
		return fmt.Errorf("--timeout is %v: it must be positive", timeout)
	}
	site, err := salvage.Open(ctx, c.list, timeout)
	if err != nil {
		return err
	}
	return errors.Join(do(site), site.Close())
}

// againstNewCluster runs do only if the cluster that answers is not the one that the stores have lost.
func (c *storeCmd) againstNewCluster(
	do func(o *operator, site *salvage.Site, cluster uint64) error,
) func(context.Context, *operator, []string) error {
	return func(ctx context.Context, o *operator, _ []string) error {
		bound, err := o.Participants(ctx)
		if err != nil {
			return err
		}
		cluster, err := strconv.ParseUint(o.Source().Cluster, 16, 64)
		if err != nil {
			return fmt.Errorf("the cluster's identity: %w", err)
		}
		return c.withSite(o.whole, o.flags.timeout, func(site *salvage.Site) error {
			if err := site.Check(cluster); err != nil {
				return err
			} else if !o.Source().Leading {
				return errors.New("the new cluster has no leader")
			}
			for _, s := range site.Stores {
				for _, p := range bound {
					if p.Name == s.Participant && !p.Retired && p.Store != fmt.Sprintf("%016x", s.Store) {
						return fmt.Errorf("in the new cluster, another store has taken the name %s from %s: "+
							"stop its application, and run \"commitsrv participant retire\"", p.Name, s.Place)
					}
				}
			}
			return do(o, site, cluster)
		})
	}
}

// readRulings takes the arguments of settle, which has the form of "txn settle".
func (c *storeCmd) readRulings(_ *cobra.Command, args []string) error {
	if len(args) == 0 && (c.commit || c.abort) {
		return errors.New("--commit and --abort need the IDs of transactions")
	} else if len(args) > 0 && c.commit == c.abort {
		return errors.New("give one of --commit and --abort")
	}
	c.rulings = map[salvage.Subject]bool{}
	for _, text := range args {
		s, err := salvage.ParseSubject(text)
		if err != nil {
			return err
		}
		c.rulings[s] = c.commit
	}
	return nil
}

// judge shows what follows from the evidence and the flags, and fails if they contradict each other.
func (c *storeCmd) judge(site *salvage.Site, out io.Writer, asJSON bool) (*salvage.Judgement, error) {
	j, err := site.Judge(c.rulings)
	if err != nil {
		return nil, err
	}
	if len(j.Conflicts) > 0 {
		return nil, fmt.Errorf("nothing was changed, because of these contradictions (see docs/repair.md):\n  %s",
			strings.Join(j.Conflicts, "\n  "))
	}
	r := reportSite(site, j)
	return j, show(out, asJSON, r, r.print)
}

func (c *storeCmd) settle(o *operator, site *salvage.Site, _ uint64) error {
	j, err := c.judge(site, o.out, o.json)
	if err != nil {
		return err
	} else if !c.yes {
		return errors.New("nothing was changed; to finish the decided branches permanently, repeat with --yes")
	}
	if err := site.Settle(o.whole, j); err != nil {
		return fmt.Errorf("%w\nIt is safe to run the command again", err)
	}
	if n := reportSite(site, j).Undecided; n > 0 {
		return fmt.Errorf("the decided branches are finished; for the other %d, give --commit or --abort", n)
	}
	if !o.json { // the report above is from before the change
		fmt.Fprintln(o.out, "\nEvery branch is finished. Next, run \"commitsrv store move\".")
	}
	return nil
}

func (c *storeCmd) move(o *operator, site *salvage.Site, cluster uint64) error {
	if err := site.Settled(); err != nil {
		return err
	} else if !c.yes {
		return fmt.Errorf("this would give the stores of cluster %016x to cluster %016x; repeat with --yes",
			site.Lost, cluster)
	}
	if err := site.Move(o.whole, cluster); err != nil {
		return fmt.Errorf("%w\nIt is safe to run the command again", err)
	}
	_, err := c.judge(site, o.out, o.json)
	return err
}
