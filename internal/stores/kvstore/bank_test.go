package kvstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/locks"
)

// bank runs transfers over three stores in virtual time, with a commit protocol
// that is only its delays.
type bank struct {
	t           *testing.T
	stores      [3]*fixture
	hop         time.Duration // between any two parties
	replication time.Duration // from opt-commit to the outcome

	attempts sync.Map // ID to *attempt
	wounded  atomic.Int64
	cascaded atomic.Int64
}

type attempt struct {
	decided   chan struct{}
	committed bool
}

const maxAttempts = 300

var errPlanted = errors.New("aborted after opt-commit")

func newBank(t *testing.T, o Options, hop, replication time.Duration) *bank {
	k := &bank{t: t, hop: hop, replication: replication}
	for i := range k.stores {
		k.stores[i] = openAt(t, filepath.Join(fastDir(t), "kv"), o)
		k.stores[i].disk.set(time.Millisecond, nil)
	}
	return k
}

// try adds the amounts to the accounts, and returns the sum of what it read.
func (k *bank) try(txn locks.Txn, accounts, amounts []int, takeBack bool) (sum int, err error) {
	a := &attempt{decided: make(chan struct{})}
	k.attempts.Store(txn.ID, a)
	branches := map[int]*Branch{}
	for i, account := range accounts {
		n := account % len(k.stores)
		if branches[n] == nil {
			if branches[n], err = k.stores[n].Begin(txn.ID, txn, nil); err != nil {
				return 0, err
			}
		}
		var balance int
		if balance, err = k.add(branches[n], strconv.Itoa(account), amounts[i]); err != nil {
			break
		}
		sum += balance
	}
	time.Sleep(2 * k.hop)
	if err == nil {
		err = k.decide(branches, takeBack)
	}
	a.committed = err == nil
	close(a.decided)
	for _, b := range branches {
		finish := b.Rollback
		if a.committed {
			finish = b.Commit
		}
		if err := finish(); err != nil {
			k.t.Error(err)
		}
	}
	return sum, err
}

func (k *bank) add(b *Branch, key string, amount int) (int, error) {
	time.Sleep(k.hop)
	defer time.Sleep(k.hop)
	access := locks.Exclusive
	if amount%2 == 0 { // audits, and transfers that upgrade
		access = locks.Shared
	}
	value, err := b.Get(k.t.Context(), key, access)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return 0, err
	}
	balance, _ := strconv.Atoi(string(value))
	if amount == 0 {
		return balance, nil
	}
	return balance, b.Put(k.t.Context(), key, []byte(strconv.Itoa(balance+amount)))
}

func (k *bank) decide(branches map[int]*Branch, takeBack bool) error {
	var wg sync.WaitGroup
	var votes [len(k.stores)]Vote
	var errs [len(k.stores)]error
	for n, b := range branches {
		wg.Go(func() { votes[n], errs[n] = b.Prepare(context.Background()) })
	}
	wg.Wait()
	time.Sleep(2 * k.hop)
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	for _, b := range branches {
		b.Lend()
	}
	time.Sleep(k.replication)
	if takeBack {
		return errPlanted
	}
	for _, vote := range votes {
		for _, id := range vote.After {
			lender, _ := k.attempts.Load(id)
			if <-lender.(*attempt).decided; !lender.(*attempt).committed {
				return locks.ErrLenderAborted
			}
		}
	}
	return nil
}

// run retries until the transaction commits, with the back-off of Client.Run.
// Unlike a leader, decide lends without asking how the lenders have fared. So in
// chain, retries that came at once could borrow from doomed lenders for ever.
func (k *bank) run(random *rand.Rand, age time.Duration, accounts, amounts []int, takeBacks float64) int {
	backoff := 250 * time.Microsecond
	for range maxAttempts {
		sum, err := k.try(
			locks.Txn{Started: age, ID: fmt.Sprint(random.Uint64())},
			accounts,
			amounts,
			random.Float64() < takeBacks,
		)
		switch {
		case err == nil:
			return sum
		case errors.Is(err, locks.ErrWounded):
			k.wounded.Add(1)
		case errors.Is(err, locks.ErrLenderAborted):
			k.cascaded.Add(1)
		case !errors.Is(err, errPlanted):
			k.t.Error(err)
			return 0
		}
		time.Sleep(time.Duration(random.Int64N(int64(backoff))))
		backoff = min(2*backoff, 50*time.Millisecond)
	}
	k.t.Errorf(
		"no commit in %d attempts; in all, %d were wounded and %d cascaded",
		maxAttempts,
		k.wounded.Load(),
		k.cascaded.Load(),
	)
	return 0
}

func TestConcurrentTransfersKeepEveryBalance(t *testing.T) {
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		t.Run(mode.String(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				k, start := newBank(t, Options{Mode: mode, MaxDepth: 3}, time.Millisecond, 40*time.Millisecond), time.Now()
				var want [6]atomic.Int64
				var wg sync.WaitGroup
				for client := range uint64(12) {
					wg.Go(func() {
						random := rand.New(rand.NewPCG(client, 0))
						for i := range 20 {
							accounts, amount := random.Perm(len(want)), 1+random.IntN(9)
							if i%5 == 4 {
								if sum := k.run(random, time.Since(start), accounts, make([]int, len(want)), 0); sum != 0 {
									t.Errorf("an audit that committed found a sum of %d", sum)
								}
								continue
							}
							k.run(random, time.Since(start), accounts[:2], []int{-amount, amount}, 0.1)
							want[accounts[0]].Add(int64(-amount))
							want[accounts[1]].Add(int64(amount))
						}
					})
				}
				wg.Wait()
				for n, f := range k.stores {
					data := map[string]string{}
					for account := n; account < len(want); account += len(k.stores) {
						data[strconv.Itoa(account)] = fmt.Sprint(want[account].Load())
					}
					f.wantData(data)
					check(t, f.Flush(t.Context()))
					f.crash().wantData(data)
					if len(f.branches) > 0 || f.Prepared() != 0 {
						t.Errorf("store %d keeps %d branches, %d in doubt", n, len(f.branches), f.Prepared())
					}
				}
				if k.wounded.Load() == 0 || (k.cascaded.Load() > 0) != (mode != locks.Off) {
					t.Errorf("%d wounded, %d cascaded", k.wounded.Load(), k.cascaded.Load())
				}
			})
		})
	}
}
