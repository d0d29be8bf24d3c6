package txn

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/optcommit/optcommit/internal/base/names"
	"github.com/optcommit/optcommit/internal/wire"
)

// DecodeID checks the length of an ID from the wire.
func DecodeID(raw []byte) (ID, error) {
	if len(raw) != len(ID{}) {
		return ID{}, fmt.Errorf("a transaction ID has %d bytes, not %d", len(ID{}), len(raw))
	}
	return ID(raw), nil
}

// EncodeBranches converts a list for the wire.
func EncodeBranches(list []Branch) []*wire.Branch {
	if len(list) == 0 {
		return nil
	}
	values, out := make([]wire.Branch, len(list)), make([]*wire.Branch, len(list))
	for i, b := range list {
		out[i] = &values[i]
		out[i].Participant, out[i].Nonce, out[i].Process = b.Participant, b.Nonce, uint64(b.Process)
	}
	return out
}

// DecodeBranches checks a list from the wire.
func DecodeBranches(in []*wire.Branch) ([]Branch, error) {
	if len(in) == 0 {
		return nil, nil
	} else if len(in) > MaxBranches {
		return nil, fmt.Errorf("%d branches: %w is %d branches in a transaction", len(in), wire.ErrLimit, MaxBranches)
	}
	list := make([]Branch, len(in))
	for i, b := range in {
		if err := names.Check(b.Participant); err != nil {
			return nil, fmt.Errorf("participant %w", err)
		}
		if Find(list[:i], b.Nonce) >= 0 {
			return nil, errors.New("a branch is listed twice")
		}
		list[i] = Branch{b.Participant, b.Nonce, Process(b.Process)}
	}
	return list, nil
}

// EncodeRefs converts references for the wire.
func EncodeRefs(refs []Ref) []*wire.BranchRef {
	if len(refs) == 0 {
		return nil
	}
	values, out := make([]wire.BranchRef, len(refs)), make([]*wire.BranchRef, len(refs))
	for i := range refs {
		out[i] = &values[i]
		out[i].Txn, out[i].Nonce = refs[i].Txn[:], refs[i].Nonce
	}
	return out
}

// DecodeRefs checks at most limit references from the wire.
func DecodeRefs(in []*wire.BranchRef, limit int) ([]Ref, error) {
	if len(in) == 0 {
		return nil, nil
	} else if len(in) > limit {
		return nil, fmt.Errorf("%d references to branches: %w is %d", len(in), wire.ErrLimit, limit)
	}
	refs := make([]Ref, len(in))
	for i, r := range in {
		id, err := DecodeID(r.Txn)
		if err != nil {
			return nil, err
		}
		refs[i] = Ref{id, r.Nonce}
	}
	return refs, nil
}

// AboutTxn reports whether the command's Txn is set.
func (c *Command) AboutTxn() bool {
	return c.IsVote() || c.Op == OpCommit || c.Op == OpAbort || c.Op == OpSettle
}

// IsVote reports whether the command is a yes vote, early or not.
func (c *Command) IsVote() bool { return c.Op == OpVote || c.Op == OpEarlyVote }

// Version returns the first version of the protocol that has the command.
func (c *Command) Version() int {
	if c.Op == OpEarlyVote || c.Initiator != 0 {
		return 2
	}
	return 1
}

// Encode returns the command as a multicast message.
func (c *Command) Encode() []byte {
	w := &wire.Command{
		Op: c.Op, Branches: EncodeBranches(c.Branches), DryRun: c.DryRun, Reason: c.Reason, Initiator: uint64(c.Initiator),
		Store: c.Store, Nonce: c.Nonce, Wrote: c.Wrote, Lends: c.Lends, Refs: EncodeRefs(c.Refs),
		Commit: c.Commit, Retention: int64(c.Retention), MaxRetained: uint64(c.MaxRetained),
	}
	if c.AboutTxn() {
		w.Txn = c.Txn[:]
	} else {
		w.Participant = c.Participant
	}
	return wire.Append(nil, w)
}

// DecodeCommand parses and checks a multicast message. It keeps none of payload.
func DecodeCommand(payload []byte) (*Command, error) {
	w := wire.CommandFromVTPool()
	defer w.ReturnToVTPool()
	if err := w.UnmarshalVT(payload); err != nil {
		return nil, fmt.Errorf("malformed command: %w", err)
	}
	// The bytes are logged as they are, so a member that understood the field
	// would come to another outcome.
	if w.HasUnknownFields() {
		return nil, fmt.Errorf("a command has an unknown field: %w", wire.ErrNewer)
	}
	c := &Command{
		Op: w.Op, DryRun: w.DryRun, Reason: w.Reason, Store: w.Store, Nonce: w.Nonce, Wrote: w.Wrote, Lends: w.Lends,
		Commit: w.Commit, Retention: time.Duration(w.Retention), MaxRetained: int(min(w.MaxRetained, math.MaxInt32)),
		Initiator: Process(w.Initiator),
	}
	var err error
	if c.Branches, err = DecodeBranches(w.Branches); err != nil {
		return nil, err
	}
	limit := MaxRefs
	if c.IsVote() {
		limit = MaxAfter
	}
	if c.Refs, err = DecodeRefs(w.Refs, limit); err != nil {
		return nil, err
	}
	if c.AboutTxn() {
		if c.Txn, err = DecodeID(w.Txn); err != nil {
			return nil, err
		}
	}
	switch c.Op {
	case OpVote, OpEarlyVote:
		if c.Op == OpEarlyVote && (len(c.Branches) != 1 || c.DryRun) {
			return nil, errors.New("an early vote lists its own branch alone, and is no dry run")
		}
		i := Find(c.Branches, c.Nonce)
		if i < 0 {
			return nil, errors.New("a vote is for a branch that is not in its list")
		}
		c.Participant = c.Branches[i].Participant
	case OpAbort:
		if c.Reason <= 0 || c.Reason > math.MaxUint8 {
			return nil, fmt.Errorf("an abort has the reason %d", c.Reason)
		}
	case OpApplied, OpBind, OpDoubt, OpRetire:
		c.Participant, err = w.Participant, names.Check(w.Participant)
	case OpSettings:
		if c.Retention <= 0 || c.MaxRetained <= 0 {
			err = errors.New("retention and its cap must be positive")
		}
	case OpCommit, OpSettle:
	default:
		err = fmt.Errorf("unknown command %d: %w", c.Op, wire.ErrNewer)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Notice is a direct message from a member about one transaction: a request to
// prepare if Prepare is set, and otherwise an answer.
type Notice struct {
	Txn ID
	Answer
	Prepare []Branch
	DryRun  bool
}

// Encode returns the notice as a direct message.
func (n *Notice) Encode() []byte {
	return wire.Append(nil, &wire.Notice{
		Txn: n.Txn[:], Verdict: n.Verdict, Reason: n.Reason, Nonces: n.Nonces, Settled: n.Settled, Applied: n.Applied,
		Prepare: EncodeBranches(n.Prepare), DryRun: n.DryRun,
	})
}

// DecodeNotice checks a notice from the wire.
func DecodeNotice(w *wire.Notice) (n Notice, err error) {
	n = Notice{Answer: Answer{w.Verdict, w.Reason, w.Nonces, w.Settled, w.Applied}, DryRun: w.DryRun}
	if n.Txn, err = DecodeID(w.Txn); err == nil {
		n.Prepare, err = DecodeBranches(w.Prepare)
	}
	return n, err
}
