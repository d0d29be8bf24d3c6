package commitserver

import (
	"github.com/optcommit/optcommit/commitserver/admin"
	"github.com/optcommit/optcommit/internal/core/txn"
)

// Report returns this member's view of the cluster and of the work in flight. Like
// Txns and Txn, it needs no leader, and may be out of date unless the member leads.
// To change the cluster, use an [admin.Client], which finds the leader.
func (s *Server) Report() admin.Status { return s.admin.Status() }

// Txns lists unfinished transactions, the oldest first. It holds up this member's
// decisions while it reads all of them, so do not call it in a tight loop.
func (s *Server) Txns(f admin.Filter) admin.TxnList { return s.admin.Txns(f) }

// Txn reports on one transaction, finished or not. id is the text of its ID.
func (s *Server) Txn(id string) (admin.Txn, error) {
	parsed, err := txn.ParseID(id)
	if err != nil {
		return admin.Txn{}, err
	}
	return s.admin.Txn(parsed)
}

// Digest returns a hash of the replicated state, and the log index that it is for.
// Members of one release have equal hashes at equal indexes. It reads the whole state.
func (s *Server) Digest() (index uint64, sum string) { return s.admin.Digest() }
