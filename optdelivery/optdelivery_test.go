package optdelivery

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// recorder writes "a1?" for an opt-delivery, "a1!" for a def-delivery and "<" for
// a take-back.
type recorder struct {
	calls        []string
	guess, final []string
	quiet        bool
}

func (r *recorder) OptDeliver(m Message[string]) {
	r.calls, r.guess = append(r.calls, m.Body+"?"), append(r.guess, m.Body)
}

func (r *recorder) DefDeliver(m Message[string]) {
	r.calls, r.final = append(r.calls, m.Body+"!"), append(r.final, m.Body)
	if len(r.guess) > 0 && r.guess[0] == m.Body {
		r.guess = r.guess[1:]
	}
}

func (r *recorder) TakeBack() bool {
	r.calls, r.guess = append(r.calls, "<"), nil
	return !r.quiet
}

func message(sender byte, seq uint64) Message[string] {
	return Message[string]{
		Sender: Sender(sender), Seq: seq, Stamp: time.Duration(seq), Body: fmt.Sprintf("%c%d", sender, seq),
	}
}

func TestDeliveries(t *testing.T) {
	for _, c := range []struct{ name, inputs, want string }{
		{"a right guess is not taken back", "+a1 +b1 =a1 =b1", "a1? b1? a1! b1!"},
		{"duplicates are dropped", "+a1 +a1 =a1 =a1 +a1", "a1? a1!"},
		{"another order takes the guess back", "+a1 +b1 +a2 =b1", "a1? b1? a2? b1! < a1? a2?"},
		{"a message that never arrived is def-delivered", "+a1 =b1", "a1? b1! < a1?"},
		{"a gap drops what was held before it", "+a1 +b1 +a3", "a1? b1? < b1? a3?"},
		{"a dropped message is taken back", "+a1 +a2 -a1 -b1", "a1? a2? < a2?"},
		{"a handler can stop the guessing", "quiet +a1 =b1 +a2 =a1 loud", "< b1! a1! < a2?"},
		{
			"only a forgotten sender's repeat is delivered",
			"+a1 =a1 +b1 +b2 =b1 =b2 forget +a1 +b2", "a1? a1! b1? b2? b1! b2! a1?",
		},
		{"a snapshot releases what it covers", "+a1 +a2 +a3 restore +a2 =a2 =a3", "a1? a2? a3? < a3? a3!"},
	} {
		r := new(recorder)
		tracker := New(r)
		for input := range strings.FieldsSeq(c.inputs) {
			switch m := message(input[1], uint64(input[2]-'0')); {
			case input[0] == '+':
				tracker.Receive(m)
			case input[0] == '=':
				tracker.Commit(m)
			case input[0] == '-':
				tracker.Drop(m.Sender, m.Seq, 0)
			case input == "forget":
				tracker.Forget(2)
			case input == "restore":
				tracker.Restore([]Progress{{Sender: 'a', Seq: 2}}, 0)
			default:
				r.quiet = input == "quiet"
				tracker.Restart(0)
			}
		}
		if got := strings.Join(r.calls, " "); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

// Whatever arrives, def-delivery follows the agreed order, and the handler's
// guess is exactly what is held.
func TestRandomArrivals(t *testing.T) {
	for seed := range uint64(200) {
		rng, r := rand.New(rand.NewPCG(seed, 0)), new(recorder)
		tracker := New(r)
		var sent, agreed [3]uint64
		var want []string
		for range 100 {
			s := rng.IntN(len(sent))
			sender := byte('a' + s)
			switch rng.IntN(6) {
			case 0, 1:
				sent[s] = max(sent[s], agreed[s]) + 1
				tracker.Receive(message(sender, sent[s]))
			case 2:
				if sent[s] > 0 && tracker.Receive(message(sender, 1+rng.Uint64N(sent[s]))) {
					t.Fatalf("seed %d: a duplicate was taken for fresh", seed)
				}
			case 3, 4:
				agreed[s]++
				m := message(sender, agreed[s])
				want = append(want, m.Body)
				tracker.Commit(m, message(sender, 1+rng.Uint64N(agreed[s])))
			default:
				tracker.Restore(tracker.Snapshot(), 0)
			}
			var held []string
			for _, m := range tracker.Held() {
				if body, _ := tracker.Body(m.Sender, m.Seq); body != m.Body || m.Seq <= agreed[m.Sender-'a'] {
					t.Fatalf("seed %d: holds %v, with the body %q", seed, m, body)
				}
				held = append(held, m.Body)
			}
			if !slices.Equal(r.final, want) || !slices.Equal(r.guess, held) {
				t.Fatalf("seed %d: def-delivered %v, want %v; guessed %v, holds %v", seed, r.final, want, r.guess, held)
			}
		}
	}
}
