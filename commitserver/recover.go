package commitserver

import (
	"context"

	"github.com/rs/zerolog"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/multicast/member"
)

// Recover turns the directory of a stopped member into a cluster of one at addr,
// after a majority is permanently lost. Transactions whose decisions may be lost are
// then in doubt until an operator settles them; none is presumed aborted. The
// other members' directories must never be used again.
func Recover(ctx context.Context, dir, addr string) (member.Recovery, error) {
	return member.Recover[*txn.Command](ctx, dir, addr, clients{rules: newRules(zerolog.Nop())})
}

// PreviewRecovery returns what [Recover] would keep of the directory of a stopped
// member, and leaves the member as it is.
func PreviewRecovery(ctx context.Context, dir string) (member.Recovery, error) {
	return member.PreviewRecovery[*txn.Command](ctx, dir, clients{rules: newRules(zerolog.Nop())})
}
