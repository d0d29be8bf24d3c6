package adminserver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/internal/core/decide"
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/member"
)

const pollInterval = 2 * time.Millisecond

// change carries out what only a leader may. A caller that loses a reply repeats
// its request, so each must bear that.
func (h *Handler) change(ctx context.Context, r request, reply *wire.AdminReply) (err error) {
	if !h.member.Status().Leading {
		return member.ErrNotLeader
	}
	switch r.Action {
	case wire.Action_ACTION_ADD_MEMBER, wire.Action_ACTION_REMOVE_MEMBER:
		return h.changeMembers(ctx, r)
	case wire.Action_ACTION_TRANSFER:
		err = h.member.TransferLeadership(ctx, r.Name)
		reply.Status = encodeStatus(h.Status())
		return err
	case wire.Action_ACTION_REVOKE:
		return h.member.Revoke(ctx, r.from.Sender, member.Revocation{Key: r.Key, Holder: r.Name})
	case wire.Action_ACTION_RETIRE:
		return h.retire(ctx, r.Name, r.Store)
	case wire.Action_ACTION_ABORT, wire.Action_ACTION_SETTLE:
		id, err := txn.DecodeID(r.Txn)
		if err != nil {
			return err
		}
		if _, err = h.Txn(id); err == nil && r.Action == wire.Action_ACTION_ABORT {
			err = h.abort(ctx, id)
		} else if err == nil {
			err = h.settle(ctx, id, r.Commit)
		}
		return errors.Join(err, h.show(r, reply))
	default:
		return fmt.Errorf("unknown action %d: it may be from a newer version", r.Action)
	}
}

func (h *Handler) changeMembers(ctx context.Context, r request) error {
	// The wait lets a change whose caller has just left notice that.
	for began := time.Now(); !h.changing.TryLock(); {
		if time.Since(began) > time.Second || !wait.Sleep(ctx, pollInterval) {
			return errors.New("another change of members is under way")
		}
	}
	defer h.changing.Unlock()
	if r.Action == wire.Action_ACTION_ADD_MEMBER {
		return h.member.AddMember(ctx, r.Name, r.Address)
	}
	return h.member.RemoveMember(ctx, r.Name)
}

// propose puts a command through the log, unless check says that its work is done
// or cannot be. It returns once check says either.
func (h *Handler) propose(ctx context.Context, c *txn.Command, check func(*decide.Machine) (bool, error)) error {
	for submitted := false; ; submitted = true {
		var done bool
		var err error
		h.read(func(m *decide.Machine) { done, err = check(m) })
		if !done && err == nil && !submitted {
			err = h.member.Submit(c.Encode())
		}
		switch {
		case done || err != nil:
			return err
		case !wait.Sleep(ctx, pollInterval):
			return ctx.Err()
		case !h.member.Status().Leading:
			return member.ErrNotLeader
		}
	}
}

func (h *Handler) abort(ctx context.Context, id txn.ID) error {
	c := &txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.Operator}
	return h.propose(ctx, c, func(m *decide.Machine) (bool, error) {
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

func (h *Handler) settle(ctx context.Context, id txn.ID, commit bool) error {
	c := &txn.Command{Op: txn.OpSettle, Txn: id, Commit: commit}
	return h.propose(ctx, c, func(m *decide.Machine) (bool, error) {
		if a := m.Answer(id); commit && a.Settled || !commit && m.Ruled(id) && !a.Settled {
			return true, nil
		}
		return false, m.CheckSettle(id, commit)
	})
}

// retire is given the store as well as its name, so that a repeated request
// spares a successor.
func (h *Handler) retire(ctx context.Context, name, store string) error {
	var stores []decide.Store
	h.read(func(m *decide.Machine) { stores = m.Stores() })
	i := slices.IndexFunc(stores, func(s decide.Store) bool { return s.Participant == name && hex64(s.Store) == store })
	if i < 0 {
		return fmt.Errorf("participant %.40q has no store %.20q", name, store)
	}
	s := stores[i]
	if s.Retired {
		return nil
	}
	if err := h.checkSilence(s); err != nil {
		return err
	}
	c := &txn.Command{Op: txn.OpRetire, Participant: name, Store: s.Store}
	return h.propose(ctx, c, func(m *decide.Machine) (bool, error) {
		return m.Binding(name, s.Store) == wire.Binding_BINDING_RETIRED, nil
	})
}

// checkSilence refuses a store that has called recently. A follower does not hear
// every call, so a new leader cannot tell until it has listened for a while.
func (h *Handler) checkSilence(s decide.Store) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	heard, ok := h.heard[s.Store]
	switch silent, led := time.Since(heard), time.Since(h.leadingAt); {
	case h.leadingAt.IsZero():
		return member.ErrNotLeader
	case ok && silent < admin.RetireAfter:
		return fmt.Errorf("participant %s was heard from %v ago: only a store that has been silent for %v can be retired",
			s.Participant, admin.Seconds(silent), admin.RetireAfter)
	case led < admin.RetireAfter:
		return fmt.Errorf("the leader is too new to know that participant %s is silent: try again in %v",
			s.Participant, admin.Seconds(admin.RetireAfter-led))
	}
	return nil
}
