package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
)

func participantCommand() *cobra.Command {
	list := operatorCommand(&cobra.Command{
		Use: "list", Args: cobra.NoArgs, Short: "List the participants, and what each owes",
	}, func(ctx context.Context, o *operator, _ []string) error {
		all, err := o.Participants(ctx)
		if err != nil {
			return err
		}
		return o.report(map[string][]admin.Participant{"participants": all}, func(t table) {
			t.row("NAME", "STORE", "LAST HEARD", "VOTES OWED", "ACKS OWED", "IN DOUBT")
			for _, p := range all {
				heard := "not by " + o.Source().Member
				if p.Retired {
					heard = "retired"
				} else if p.Silent != nil {
					heard = p.Silent.String() + " ago"
				}
				t.row(p.Name, p.Store, heard, p.VotesOwed, p.AcksOwed, p.InDoubt)
			}
		})
	})

	var yes bool
	retire := operatorCommand(&cobra.Command{
		Use: "retire NAME", Args: cobra.ExactArgs(1),
		Short: "Give up on a store that is permanently lost, and free its name",
		Long: "Give up on a store that is permanently lost, and free its name. The cluster forgets\n" +
			"the commits that the store has not acknowledged, and never accepts it again. A\n" +
			"store that was heard from in the last " + admin.RetireAfter.String() + " is not retired.",
	}, func(ctx context.Context, o *operator, args []string) error {
		p, err := o.boundStore(ctx, args[0])
		if err != nil {
			return err
		}
		if !yes {
			return fmt.Errorf("this would refuse store %s of participant %s permanently, and give up its "+
				"unacknowledged commits (%d); if the store is gone, repeat with --yes", p.Store, p.Name, p.AcksOwed)
		}
		if err := o.Retire(ctx, p); err != nil {
			return err
		}
		return o.done(map[string]string{"participant": p.Name, "store": p.Store},
			"Store %s is retired, and the name %s is free.", p.Store, p.Name)
	})
	retire.Flags().BoolVar(&yes, "yes", false, "confirm that the store is permanently lost")
	return commandGroup("participant", "List and retire participants", list, retire)
}

// boundStore returns the store that has a participant's name now.
func (o *operator) boundStore(ctx context.Context, name string) (admin.Participant, error) {
	all, err := o.Participants(ctx)
	if err != nil {
		return admin.Participant{}, err
	}
	switch i := slices.IndexFunc(all, func(p admin.Participant) bool { return p.Name == name }); {
	case i < 0:
		return admin.Participant{}, fmt.Errorf("no participant is named %.40q", name)
	case all[i].Retired:
		return admin.Participant{}, fmt.Errorf("participant %s is already retired", name)
	default:
		return all[i], nil
	}
}
