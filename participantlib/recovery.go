package participantlib

import (
	"context"
	"time"

	"github.com/optcommit/optcommit/internal/core/branch"
	"github.com/optcommit/optcommit/internal/core/txn"
)

const (
	// siblingGrace leaves a branch to its own process, which may be alive.
	siblingGrace = time.Second
	// storeTimeout keeps one stuck call from stopping recovery.
	storeTimeout = 10 * time.Second
)

// stray is a prepared branch that this process does not hold. Client.mu guards it.
type stray struct {
	watcher
	due      time.Time // when it may be resolved
	orphan   bool      // its process is certainly gone, and no abort has been requested yet
	reported int       // state.timesInDoubt when it was last reported as in doubt
}

// recovery finishes the branches of dead processes. It never votes: it asks, and for
// a branch that is certainly an orphan it requests an abort.
type recovery struct {
	*participant
	resolver *resolver
	strays   map[BranchID]*stray // as of the last scan that succeeded; one goroutine's
}

func (p *participant) recover() {
	r := &recovery{participant: p, resolver: newResolver(p), strays: map[BranchID]*stray{}}
	defer r.match(nil)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var scanned time.Time
	for scanFailed, idle := false, idlePause(); ; {
		select {
		case <-p.closing.Done():
			return
		case <-p.wake:
		case <-timer.C:
			scanned, idle = time.Now(), idlePause()
			p.askStanding()
			scanFailed = !r.scan()
			p.marksDue.Raise()
			r.resolver.forgetFailures()
		}
		r.resolveStrays()
		r.resolveOwed()
		if scanFailed || len(r.strays) > 0 && !r.disowned() || !p.maySleep() {
			timer.Reset(scanInterval - time.Since(scanned))
		} else {
			timer.Reset(idle - time.Since(scanned))
		}
	}
}

func (c *Client) foreign(id BranchID) bool { return txn.ID(id.Txn).Cluster() != c.cluster }

func (c *Client) holdsLocked(id BranchID) bool { return c.txns[txn.ID(id.Txn)].find(id.Nonce) != nil }

func (r *recovery) disowned() bool {
	r.client.mu.Lock()
	defer r.client.mu.Unlock()
	return r.refusal != nil
}

func (r *recovery) scan() (ok bool) {
	ctx, cancel := context.WithTimeout(r.closing, storeTimeout)
	defer cancel()
	found, err := r.backend.Prepared(ctx)
	if r.warn(err, "scan for prepared branches failed"); err == nil {
		r.match(found)
		r.dropAbandoned(ctx, found)
	}
	return err == nil
}

// match makes strays agree with what the store has prepared.
func (r *recovery) match(found []Prepared) {
	c := r.client
	c.mu.Lock()
	defer c.mu.Unlock()
	present := make(map[BranchID]bool, len(found))
	var orphans []txn.ID
	for _, f := range found {
		id := txn.ID(f.ID.Txn)
		if c.foreign(f.ID) || c.holdsLocked(f.ID) {
			continue
		}
		present[f.ID] = true
		s := r.strays[f.ID]
		if s == nil {
			s = &stray{watcher: watcher{wake: r.wake}, due: time.Now().Add(siblingGrace), orphan: f.Orphan}
			r.strays[f.ID] = s
			c.watch(id, &s.watcher)
		}
		if s.orphan && c.vetLocked(s.state) && c.offer(&txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.ProcessGone}) {
			s.orphan, s.due, orphans = false, time.Now(), append(orphans, id)
		}
	}
	c.ask(orphans)
	for id, s := range r.strays {
		if !present[id] {
			c.unwatch(&s.watcher)
			delete(r.strays, id)
		}
	}
	r.checkOriginsLocked()
}

func (r *recovery) resolveStrays() {
	c := r.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.refusal != nil {
		return // the cluster no longer keeps this store's commits, so "forgotten" proves nothing
	}
	now := time.Now()
	for id, s := range r.strays {
		if commit, known := branch.Fate(s.state.answer, id.Nonce); known && !now.Before(s.due) {
			s.due = now.Add(scanInterval)
			r.resolver.start(id, commit, func() { r.resolved(id, commit, s) })
		} else if s.state.answer.Verdict == txn.InDoubt && s.reported != s.state.timesInDoubt {
			s.reported = s.state.timesInDoubt
			r.reportDoubt(id)
		}
	}
}

// resolveOwed applies the commits that the leader is still waiting for.
func (r *recovery) resolveOwed() {
	owed, err := txn.DecodeRefs(r.takeStanding().GetOwed(), txn.MaxRefs)
	r.warn(err, "malformed notice from a member")
	c := r.client
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ref := range owed {
		if id := (BranchID{ID(ref.Txn), ref.Nonce}); r.refusal == nil && !c.holdsLocked(id) {
			s := r.strays[id]
			r.resolver.start(id, true, func() { r.resolved(id, true, s) })
		}
	}
}

// resolved is given the branch's stray, if it had one.
func (r *recovery) resolved(id BranchID, commit bool, s *stray) {
	c := r.client
	if s != nil {
		c.config.Logger.Info().Str("participant", r.name).Stringer("txn", id.Txn).Bool("committed", commit).
			Msg("finished a branch that another process had prepared")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s != nil {
		s.due = time.Now().Add(2 * scanInterval) // by then a scan has dropped it
	}
	if commit {
		r.acknowledge(id)
	}
}

// reportDoubt needs Client.mu.
func (p *participant) reportDoubt(id BranchID) {
	p.log.Warn().Stringer("txn", id.Txn).Msg("a prepared branch is in doubt until an operator settles it")
	p.client.offer(&txn.Command{Op: txn.OpDoubt, Participant: p.name, Store: p.store, Refs: refs([]BranchID{id})})
}
