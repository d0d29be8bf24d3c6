//go:build unix

package sqlstore_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
)

const victimVariable = "SQLSTORE_TEST_VICTIM"

type stage string

const (
	beforePrepare stage = "BeforePrepare"
	midCopy       stage = "InTheMiddleOfACopy"
	midStatement  stage = "InTheMiddleOfSendingAStatement"
	beforeVote    stage = "BeforeItsVote"
	afterVote     stage = "AfterItsVote"
)

// victim is an application in a child process. It takes a deposit as far as its
// stage, and stays there with its connections open.
type victim struct {
	Members      []string
	CertDir, URL string
	Stage        stage
	Timeout      time.Duration
}

func runVictim(plan string) {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	var v victim
	check(json.Unmarshal([]byte(plan), &v))
	ctx := context.Background()
	link, err := testlink.Listen()
	check(err)
	client, err := participantlib.Connect(ctx, participantlib.Config{
		Members: v.Members, CertDir: v.CertDir, PacketConn: link, Timeout: v.Timeout,
	})
	check(err)
	db, err := sqlurl.New(v.URL, sqlurl.PoolOptions{})
	check(err)
	halt := make(chan struct{})
	if v.Stage == midStatement {
		db, err = haltingPool(db, halt)
		check(err)
	}
	if v.Stage == midCopy || v.Stage == midStatement {
		check(haltMidway(ctx, client, db, v.Stage, halt))
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}
	store, err := db.Open(ctx, client, participant, sqlurl.Options{})
	check(err)
	check(db.SQL.PingContext(ctx)) // so that the transaction need not connect
	tx, err := client.Begin(ctx)
	check(err)
	check(deposit(ctx, store, tx, "1"))
	gate, err := testgate.Join(ctx, client, tx)
	check(err)
	link.Deaf.Store(v.Stage != afterVote)
	link.Mute.Store(v.Stage != afterVote)
	if v.Stage != beforePrepare {
		go func() { _ = tx.Commit(ctx) }()
	}
	fmt.Println(tx.ID())
	// A byte of input lets the transaction commit, unheard.
	if _, err := os.Stdin.Read(make([]byte, 1)); err == nil {
		link.Deaf.Store(true)
		gate.Vote(nil)
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // until the test is gone
	os.Exit(0)
}

func (r *rig) startVictim(v victim) (*os.Process, participantlib.ID) {
	config := r.cluster.ClientConfig()
	must(r, config.PacketConn.Close())
	v.Members, v.CertDir, v.URL = config.Members, r.TempDir(), cmp.Or(v.URL, r.url)
	must(r, config.Identity.Save(v.CertDir))
	plan, err := json.Marshal(v)
	must(r, err)

	cmd := exec.CommandContext(r.ctx, os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), victimVariable+"="+string(plan)), os.Stderr
	in, err := cmd.StdinPipe()
	must(r, err)
	out, err := cmd.StdoutPipe()
	must(r, err)
	must(r, cmd.Start())
	r.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })

	var text string
	_, err = fmt.Fscanln(out, &text)
	must(r, err)
	id, err := participantlib.ParseID(text)
	must(r, err)
	switch v.Stage {
	case beforeVote:
		r.awaitPrepared(id)
	case afterVote:
		r.awaitVote(id)
		_, err = in.Write([]byte{0})
		must(r, err)
	}
	return cmd.Process, id
}

// Run with -v to see how long the rows stayed locked.
func TestSiblingFreesTheRowsOfALostProcess(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		fate   string
		signal syscall.Signal
		stage  stage
	}{
		{"Killed", syscall.SIGKILL, beforeVote},
		{"Killed", syscall.SIGKILL, afterVote},
		{"Frozen", syscall.SIGSTOP, beforePrepare},
		{"Frozen", syscall.SIGSTOP, beforeVote},
		{"Frozen", syscall.SIGSTOP, afterVote},
	} {
		t.Run(c.fate+string(c.stage), func(t *testing.T) {
			onBoth(t, func(r *rig) {
				// After the vote, the deadline is too far off to be what frees the rows.
				timeout, total := 5*time.Second, 0
				if c.stage == afterVote {
					timeout, total = 4*time.Minute, 1
				}
				// The sibling must not get to the branch before the signal does.
				sibling := r.connect()
				process, id := r.startVictim(victim{Stage: c.stage, Timeout: timeout})
				if c.stage == afterVote {
					must(r, sibling.Outcome(r.ctx, id))
				}
				if r.unlocked() {
					r.Fatal("the victim holds no lock")
				}
				must(r, process.Signal(c.signal))
				signalled := time.Now()
				sibling.open(participant, 1, sqlurl.Options{})

				eventually(r, "the rows are free", r.unlocked)
				r.Logf("rows free %.2f s after the signal, with a timeout of %v", time.Since(signalled).Seconds(), timeout)
				r.expectTotal(total)
				if c.stage == afterVote {
					must(r, sibling.WaitApplied(r.ctx, id))
				} else {
					wantAbort(r, sibling.Outcome(r.ctx, id), "the outcome")
				}
				eventually(r, "nothing is prepared", func() bool { return r.prepared(id) == "" })
			})
		})
	}
}
