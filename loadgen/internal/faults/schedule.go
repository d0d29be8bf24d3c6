// Package faults breaks a running system on a seeded schedule, one fault at a
// time, and notes what each did to the clients.
package faults

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/optcommit/optcommit/loadgen/internal/network"
)

// Kind is a kind of fault.
type Kind string

// The kinds of fault.
const (
	KillLeader      Kind = "kill-leader"
	KillMember      Kind = "kill-member" // always a follower
	KillParticipant Kind = "kill-participant"
	KillInitiator   Kind = "kill-initiator"
	KillAll         Kind = "kill-all"
	Pause           Kind = "pause"
	Partition       Kind = "partition"
	Loss            Kind = "loss"
	Throttle        Kind = "throttle"
	LoseVotes       Kind = "lose-votes" // the leader dies with a voter, and no follower has the votes
	KillDatabase    Kind = "kill-database"
)

// Kinds lists every kind.
var Kinds = []Kind{
	KillLeader, KillMember, KillParticipant, KillInitiator, KillAll,
	Pause, Partition, Loss, Throttle, LoseVotes, KillDatabase,
}

// Choose returns the named kinds. unfit says why a kind does not apply to this
// run: "all" leaves such a kind out, and naming it is an error.
func Choose(names []Kind, unfit map[Kind]string) ([]Kind, error) {
	if why, ok := unfit[KillMember]; ok { // both need followers
		unfit = maps.Clone(unfit)
		unfit[LoseVotes] = why
	}
	chosen := []Kind{}
	for _, name := range names {
		switch why, refused := unfit[name]; {
		case name == "all":
			chosen = append(chosen, slices.DeleteFunc(slices.Clone(Kinds), func(k Kind) bool { return unfit[k] != "" })...)
		case !slices.Contains(Kinds, name):
			return nil, fmt.Errorf("--faults: %q is neither all nor one of %v", name, Kinds)
		case refused:
			return nil, fmt.Errorf("--faults %s does not apply: %s", name, why)
		default:
			chosen = append(chosen, name)
		}
	}
	slices.Sort(chosen)
	return slices.Compact(chosen), nil
}

// Role is a class of victim.
type Role string

// The roles. Who leads is looked up when a fault strikes.
const (
	Leader      Role = "leader"
	Follower    Role = "follower"
	Participant Role = "participant"
	Initiator   Role = "initiator"
	Database    Role = "database"
	Everybody   Role = "everybody"
)

// Fault is one entry of a schedule.
type Fault struct {
	Kind      Kind
	At, Lasts time.Duration
	Role      Role
	Pick      int // chooses among the parties in that role
	Filter    network.Filter
}

// Schedule returns a fault for the middle of each whole interval. Kinds come in
// shuffled rounds, so that even a short run meets all of them.
func Schedule(kinds []Kind, seed uint64, duration, interval time.Duration) []Fault {
	rng := rand.New(rand.NewPCG(seed, 1<<63))
	var schedule []Fault
	var round []int
	for start := time.Duration(0); len(kinds) > 0 && start+interval <= duration; start += interval {
		if len(round) == 0 {
			round = rng.Perm(len(kinds))
		}
		f := draw(kinds[round[0]], interval/2, rng)
		f.At, round = start+interval/2, round[1:]
		schedule = append(schedule, f)
	}
	return schedule
}

func draw(kind Kind, longest time.Duration, rng *rand.Rand) Fault {
	oneOf := func(roles ...Role) Role { return roles[rng.IntN(len(roles))] }
	f := Fault{Kind: kind, Lasts: longest/5 + time.Duration(rng.Int64N(int64(longest*4/5))), Pick: rng.IntN(1 << 20)}
	switch kind {
	case KillLeader: // members stay down, so that their return does not shorten the pause
		f.Role, f.Lasts = Leader, longest
	case KillMember:
		f.Role, f.Lasts = Follower, longest
	case KillParticipant:
		f.Role = Participant
	case LoseVotes:
		f.Role, f.Lasts = Participant, longest
	case KillInitiator:
		f.Role = Initiator
	case KillDatabase:
		f.Role = Database
	case KillAll:
		f.Role = Everybody
	case Pause:
		f.Role = oneOf(Leader, Leader, Follower, Participant, Initiator)
	case Partition:
		// A leader that only its followers cannot reach goes on announcing opt-commits.
		f.Role, f.Lasts = oneOf(Leader, Leader, Leader, Follower, Participant, Initiator), longest
		way := rng.IntN(4)
		f.Filter = network.Filter{In: way != 0, Out: way != 1, Loss: 1}
		f.Filter.MembersOnly = (f.Role == Leader || f.Role == Follower) && rng.IntN(2) == 0
	case Loss:
		f.Role, f.Lasts = Everybody, longest
		f.Filter = network.Filter{Out: true, Loss: 0.05 + 0.25*rng.Float64()}
	case Throttle:
		f.Role, f.Lasts = oneOf(Leader, Leader, Follower, Participant, Initiator, Everybody), longest
		way := rng.IntN(4)
		f.Filter = network.Filter{In: way != 0, Out: way != 1, BitsPerSecond: 250_000 << rng.IntN(6)}
		f.Filter.Queue = []time.Duration{20 * time.Millisecond, time.Second}[rng.IntN(2)] // shallow or bloated
	}
	return f
}
