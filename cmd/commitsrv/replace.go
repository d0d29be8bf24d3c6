package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/wire"
)

func replaceCommand() *cobra.Command {
	return operatorCommand(&cobra.Command{
		Use: "replace NAME [ADDRESS]", Args: cobra.RangeArgs(1, 2),
		Short: "Bring back a member that has lost its data directory",
		Long: "Bring back a member that has lost its data directory, and runs again with an empty\n" +
			"one: remove the old member, and add the new one. ADDRESS defaults to the old\n" +
			"member's. A member that is down, or still has its data, is not removed.",
	}, func(ctx context.Context, o *operator, args []string) error {
		status, err := o.Status(ctx)
		if err = errors.Join(err, checkOneCluster(status)); err != nil {
			return err
		}
		var old admin.Member
		name := args[0]
		if i := slices.IndexFunc(status.Members, func(m admin.Member) bool { return m.Name == name }); i >= 0 {
			old = status.Members[i]
		}
		addr := old.Address
		if len(args) == 2 {
			if addr, err = dialAddress(args[1]); err != nil {
				return err
			}
		}
		switch {
		case addr == "":
			return fmt.Errorf("no member is named %q: if it has been removed, give its address too", name)
		case old.Reachable && addr != old.Address:
			return fmt.Errorf("member %s still runs at %s: stop it first", name, old.Address)
		}
		empty, err := o.runsEmpty(ctx, name, addr)
		if err != nil {
			return fmt.Errorf("member %s must run before it is replaced, so nothing was changed: %s: %w", name, addr, err)
		}
		if empty && old.Name != "" {
			if err := o.RemoveMember(ctx, name); err != nil {
				return err
			}
		}
		if err := o.AddMember(ctx, name, addr); err != nil {
			return fmt.Errorf("%w (\"member replace %s %s\" tries again)", err, name, addr)
		}
		text := "Member %s at %s has caught up, and votes."
		if !empty && old.Name != "" && old.Role != admin.Learner { // a learner is from an earlier try
			text = "Member %s at %s has its data, so it was not replaced. It votes."
		}
		return o.done(map[string]string{"member": name, "address": addr}, text, name, addr)
	})
}

// runsEmpty reports whether the named member, which must answer at addr, is in no cluster.
func (o *operator) runsEmpty(ctx context.Context, name, addr string) (bool, error) {
	_, identity, err := o.flags.load()
	if err != nil {
		return false, err
	}
	socket, err := operatorSocket(ctx)
	if err != nil {
		return false, err
	}
	endpoint := transport.NewEndpoint(socket, identity, nil)
	defer endpoint.Close()
	if err := endpoint.LookUp(ctx, addr); err != nil {
		return false, err
	}
	conn, err := endpoint.Dial(ctx, addr)
	if err != nil && !transport.Named(err) {
		return false, errors.New("no answer")
	} else if err != nil {
		return false, err
	}
	defer conn.Close(nil)
	if !conn.Claims.Allows(name) {
		return false, fmt.Errorf("the certificate there is for %q", conn.Claims.Names)
	}
	key := make([]byte, wire.SenderKeySize)
	_, _ = rand.Read(key) // never fails
	_, _, err = conn.Open(ctx, &wire.Hello{Purpose: wire.Purpose_PURPOSE_SEND, SenderKey: key})
	if refusal, ok := errors.AsType[*transport.Refusal](err); ok && refusal.Code == wire.Code_CODE_NOT_READY {
		return true, nil
	}
	return false, err
}
