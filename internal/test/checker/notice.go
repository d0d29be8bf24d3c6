package checker

import (
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

var verdicts = map[txn.Verdict]Verdict{
	txn.Committed: SaidCommitted, txn.Aborted: SaidAborted,
	txn.OptCommitted: SaidOptCommitted, txn.Forgotten: SaidForgotten,
}

// Overhear returns the answers in a direct message of a member. What it cannot
// read becomes an answer that [Check] reports.
func Overhear(member string, at time.Duration, payload []byte) (answers []Answer) {
	note := func(rawID []byte, verdict Verdict, branches []uint64) {
		id, err := txn.DecodeID(rawID)
		if err != nil {
			verdict = "malformed"
		}
		answers = append(answers, Answer{member, at, id.String(), verdict, branches})
	}
	var n wire.Notice
	if n.UnmarshalVT(payload) != nil {
		note(nil, "", nil)
	} else if verdict, known := verdicts[n.Verdict]; known {
		note(n.Txn, verdict, n.Nonces)
	} else if n.Verdict != txn.Pending {
		note(n.Txn, Verdict(n.Verdict.String()), nil)
	}
	for _, owed := range n.GetStanding().GetOwed() { // a store commits on this word alone
		note(owed.Txn, SaidCommitted, nil)
	}
	return answers
}
