package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/internal/decide"
	"github.com/optcommit/optcommit/internal/transport"
	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

// RetireAfter is how long a store must have been silent to be retired.
const RetireAfter = 10 * time.Second

const pollInterval = 2 * time.Millisecond

// change carries out what only a leader may. A caller that loses a reply repeats
// its request, so each must bear that.
func (d *Desk) change(ctx context.Context, r request, reply *wire.AdminReply) (err error) {
	if !d.member.Status().Leading {
		return member.ErrNotLeader
	}
	switch r.Action {
	case wire.Action_ACTION_ADD_MEMBER, wire.Action_ACTION_REMOVE_MEMBER:
		return d.changeMembers(ctx, r)
	case wire.Action_ACTION_TRANSFER:
		err = d.member.TransferLeadership(ctx, r.Name)
		reply.Status = encodeStatus(d.Status())
		return err
	case wire.Action_ACTION_RETIRE:
		return d.retire(ctx, r.Name, r.Store)
	case wire.Action_ACTION_ABORT, wire.Action_ACTION_SETTLE:
		id, err := txn.DecodeID(r.Txn)
		if err != nil {
			return err
		}
		if _, err = d.Txn(id); err == nil && r.Action == wire.Action_ACTION_ABORT {
			err = d.abort(ctx, id)
		} else if err == nil {
			err = d.settle(ctx, id, r.Commit)
		}
		return errors.Join(err, d.show(r, reply))
	default:
		return fmt.Errorf("unknown action %d: it may be from a newer version", r.Action)
	}
}

func (d *Desk) changeMembers(ctx context.Context, r request) error {
	// The wait lets a change whose caller has just left notice that.
	for began := time.Now(); !d.changing.TryLock(); {
		if time.Since(began) > time.Second || !transport.Sleep(ctx, pollInterval) {
			return errors.New("another change of members is under way")
		}
	}
	defer d.changing.Unlock()
	if r.Action == wire.Action_ACTION_ADD_MEMBER {
		return d.member.AddMember(ctx, r.Name, r.Address)
	}
	return d.member.RemoveMember(ctx, r.Name)
}

// enact puts a command through the log, unless check says that its work is done
// or cannot be. It returns once check says either.
func (d *Desk) enact(ctx context.Context, c *txn.Command, check func(*decide.Machine) (done bool, err error)) error {
	for submitted := false; ; submitted = true {
		var done bool
		var err error
		d.read(func(m *decide.Machine) { done, err = check(m) })
		if !done && err == nil && !submitted {
			err = d.member.Submit(c.Encode())
		}
		switch {
		case done || err != nil:
			return err
		case !transport.Sleep(ctx, pollInterval):
			return ctx.Err()
		case !d.member.Status().Leading:
			return member.ErrNotLeader
		}
	}
}

func (d *Desk) abort(ctx context.Context, id txn.ID) error {
	return d.enact(ctx, &txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.Operator}, func(m *decide.Machine) (bool, error) {
		switch verdict := m.Answer(id).Verdict; {
		case verdict == txn.Committed:
			return false, fmt.Errorf("transaction %s has committed, and an outcome never changes", id)
		case verdict == txn.Forgotten:
			return false, fmt.Errorf("transaction %s ended too long ago for its outcome to be known", id)
		case verdict == txn.InDoubt:
			return false, fmt.Errorf("transaction %s is in doubt, and may have committed: use \"txn settle\"", id)
		case id.Deadline() > m.Summary().Now+txn.MaxAhead:
			return false, fmt.Errorf("transaction %s cannot have begun: its deadline is too far ahead", id)
		default:
			return verdict == txn.Aborted, nil
		}
	})
}

func (d *Desk) settle(ctx context.Context, id txn.ID, commit bool) error {
	return d.enact(ctx, &txn.Command{Op: txn.OpSettle, Txn: id, Commit: commit}, func(m *decide.Machine) (bool, error) {
		if a := m.Answer(id); commit && a.Settled || !commit && m.Ruled(id) && !a.Settled {
			return true, nil
		}
		return false, m.CheckSettle(id, commit)
	})
}

// retire is given the store as well as its name, so that a repeated request
// spares a successor.
func (d *Desk) retire(ctx context.Context, name, store string) error {
	var stores []decide.Store
	d.read(func(m *decide.Machine) { stores = m.Stores() })
	i := slices.IndexFunc(stores, func(s decide.Store) bool { return s.Participant == name && hex64(s.Store) == store })
	if i < 0 {
		return fmt.Errorf("participant %.40q has no store %.20q", name, store)
	}
	s := stores[i]
	if s.Retired {
		return nil
	}
	if err := d.checkSilence(s); err != nil {
		return err
	}
	return d.enact(ctx, &txn.Command{Op: txn.OpRetire, Participant: name, Store: s.Store}, func(m *decide.Machine) (bool, error) {
		return m.Binding(name, s.Store) == wire.Binding_BINDING_RETIRED, nil
	})
}

// checkSilence refuses a store that has called of late. Stores call the leader
// alone, so a new leader knows nothing of that until it has listened for a while.
func (d *Desk) checkSilence(s decide.Store) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	heard, ok := d.heard[s.Store]
	switch silent, led := time.Since(heard), time.Since(d.leadingAt); {
	case d.leadingAt.IsZero():
		return member.ErrNotLeader
	case ok && silent < RetireAfter:
		return fmt.Errorf("participant %s was heard from %v ago: only a store that has been silent for %v can be retired", s.Participant, Seconds(silent), RetireAfter)
	case led < RetireAfter:
		return fmt.Errorf("the leader is too new to know that participant %s is silent: try again in %v", s.Participant, Seconds(RetireAfter-led))
	}
	return nil
}
