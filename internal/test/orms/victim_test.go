//go:build unix

package orms

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/internal/test/testlink"
	"github.com/optcommit/optcommit/participantlib"
)

const victimVariable = "ORMS_TEST_VICTIM"

// victim is an application in a child process. It prepares a deposit in both databases.
// A byte of input then lets the transaction commit, but the victim never hears of that.
type victim struct {
	Members, URLs    []string
	CertDir, Library string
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
		Members: v.Members, CertDir: v.CertDir, PacketConn: link, Timeout: time.Minute,
	})
	check(err)
	a, err := openApp(ctx, client, v.Library, v.URLs)
	check(err)
	tx, err := client.Begin(ctx)
	check(err)
	check(a.onEach(participantlib.NewContext(ctx, tx), deposit))
	gate, err := testgate.Join(ctx, client, tx)
	check(err)
	go func() { _ = tx.Commit(ctx) }()
	fmt.Println(tx.ID())
	if _, err := os.Stdin.Read(make([]byte, 1)); err == nil {
		link.Deaf.Store(true)
		gate.Vote(nil)
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // until the test is gone
	os.Exit(0)
}

// killInMidCommit ends an application between the decision and its branches' commits, and starts it again.
func killInMidCommit(r rig) {
	ctx, config := r.Context(), r.cluster.ClientConfig()
	must(r, config.PacketConn.Close())
	v := victim{Members: config.Members, URLs: r.urls, CertDir: r.TempDir(), Library: r.library}
	must(r, config.Identity.Save(v.CertDir))
	plan, err := json.Marshal(v)
	must(r, err)
	cmd := exec.CommandContext(ctx, os.Args[0])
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
	r.eventually("both databases have voted", func() bool {
		report, err := r.cluster.Servers[0].Txn(text)
		must(r, err)
		votes := 0
		for _, b := range report.Branches {
			if b.Voted {
				votes++
			}
		}
		return votes == len(r.urls)
	})
	_, err = in.Write([]byte{0})
	must(r, err)
	must(r, r.client.Outcome(ctx, id))
	must(r, cmd.Process.Kill())
	r.expect(1, 0)
	if r.unlocked() {
		r.Fatal("the victim has left nothing prepared")
	}

	r.open()
	r.eventually("the rows are free", r.unlocked)
	must(r, r.client.WaitApplied(ctx, id))
	r.expect(2, 5)
}
