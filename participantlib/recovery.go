package participantlib

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/internal/branch"
	"github.com/optcommit/optcommit/internal/txn"
)

const (
	scanInterval = 250 * time.Millisecond
	// siblingGrace leaves a branch to its own process, which may be alive.
	siblingGrace = time.Second
	resolvers    = 8
	// storeTimeout keeps one stuck call from stopping recovery.
	storeTimeout = 10 * time.Second
)

// stray is a prepared branch that this process does not hold.
type stray struct {
	watcher
	due      time.Time // when it may be resolved
	reported int       // state.timesInDoubt when it was last reported as in doubt
}

// recover finishes the branches of dead processes. It never votes: it asks, and
// for a branch that is certainly an orphan it requests an abort.
func (p *participant) recover() {
	c := p.client
	strays := map[BranchID]*stray{}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, s := range strays {
			c.unwatch(&s.watcher)
		}
	}()
	ticker := time.NewTicker(scanInterval)
	defer ticker.Stop()
	for scan := true; p.closing.Err() == nil; {
		if scan {
			p.askStanding()
			p.scan(strays)
		}
		p.resolve(p.decided(strays), strays)
		select {
		case <-p.closing.Done():
		case <-p.wake:
			scan = false
		case <-ticker.C:
			scan = true
		}
	}
}

func (c *Client) foreign(id BranchID) bool { return txn.ID(id.Txn).Cluster() != c.cluster }

// holds needs Client.mu.
func (c *Client) holds(id BranchID) bool { return c.txns[txn.ID(id.Txn)].find(id.Nonce) != nil }

// scan matches strays to what the store has prepared.
func (p *participant) scan(strays map[BranchID]*stray) {
	ctx, cancel := context.WithTimeout(p.closing, storeTimeout)
	defer cancel()
	found, err := p.backend.Prepared(ctx)
	if err != nil {
		p.warn(err, "scan for prepared branches failed")
		return
	}
	c := p.client
	c.mu.Lock()
	defer c.mu.Unlock()
	present := make(map[BranchID]bool, len(found))
	var fresh []txn.ID
	for _, f := range found {
		id := txn.ID(f.ID.Txn)
		if c.foreign(f.ID) || c.holds(f.ID) {
			continue
		}
		if present[f.ID] = true; strays[f.ID] != nil {
			continue
		}
		s := &stray{watcher: watcher{wake: p.wake}, due: time.Now().Add(siblingGrace)}
		strays[f.ID] = s
		c.watch(id, &s.watcher)
		if f.Orphan {
			s.due, fresh = time.Now(), append(fresh, id)
			c.offer(&txn.Command{Op: txn.OpAbort, Txn: id, Reason: txn.ProcessGone})
		}
	}
	c.ask(fresh)
	for id, s := range strays {
		if !present[id] {
			c.unwatch(&s.watcher)
			delete(strays, id)
		}
	}
}

// decided returns the branches to resolve now, and whether each commits: strays
// with an outcome, and commits that the cluster says are still owed.
func (p *participant) decided(strays map[BranchID]*stray) map[BranchID]bool {
	owed, err := txn.DecodeRefs(p.takeStanding().GetOwed(), txn.MaxRefs)
	p.warn(err, "malformed notice from a member")
	c := p.client
	c.mu.Lock()
	defer c.mu.Unlock()
	fates := map[BranchID]bool{}
	if p.refusal != nil {
		return fates // the cluster no longer keeps this store's commits, so "forgotten" proves nothing
	}
	for id, s := range strays {
		if commit, known := branch.Fate(s.state.answer, id.Nonce); known && !time.Now().Before(s.due) {
			fates[id], s.due = commit, time.Now().Add(scanInterval)
		} else if s.state.answer.Verdict == txn.InDoubt && s.reported != s.state.timesInDoubt {
			s.reported = s.state.timesInDoubt
			p.reportDoubt(id)
		}
	}
	for _, ref := range owed {
		if id := (BranchID{ID(ref.Txn), ref.Nonce}); !c.holds(id) {
			fates[id] = true
		}
	}
	return fates
}

// reportDoubt needs Client.mu.
func (p *participant) reportDoubt(id BranchID) {
	p.log.Warn().Stringer("txn", id.Txn).Msg("a prepared branch is in doubt until an operator settles it")
	p.client.offer(&txn.Command{Op: txn.OpDoubt, Participant: p.name, Store: p.store, Refs: refs([]BranchID{id})})
}

func (p *participant) resolve(fates map[BranchID]bool, strays map[BranchID]*stray) {
	if len(fates) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(p.closing, storeTimeout)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(resolvers)
	for id, commit := range fates {
		group.Go(func() error {
			err := p.backend.Resolve(ctx, id, commit)
			if err == nil && strays[id] != nil {
				p.client.config.Logger.Info().Str("participant", p.name).Stringer("txn", id.Txn).Bool("committed", commit).
					Msg("finished a branch that another process had prepared")
			}
			if err == nil && commit {
				p.client.mu.Lock()
				defer p.client.mu.Unlock()
				p.acknowledge(id)
			}
			return err
		})
	}
	p.warn(group.Wait(), "prepared branch not resolved; retrying")
}
