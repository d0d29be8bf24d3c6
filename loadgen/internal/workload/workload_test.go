package workload

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestPlansBalanceAndNameNothingTwice(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, name := range Names {
		s := Spec{Name: name, Keys: 12, Skew: 10, Size: 12, Writes: 0.5}
		if err := s.Complete(4); err != nil {
			t.Fatal(err)
		}
		w := New(s)
		for i := range 1000 {
			plan := w.Next(i%4, rng)
			var sum int64
			keys, participants := map[int]bool{}, map[int]bool{}
			for _, step := range plan {
				participants[step.Participant] = true
				for _, op := range step.Ops {
					if keys[op.Key] || op.Key >= s.Keys || op.Key%s.Participants != step.Participant {
						t.Fatalf("%s: misplaced key in %v", name, plan)
					}
					keys[op.Key] = true
					sum += op.Add
				}
			}
			if sum != 0 || len(plan) == 0 || len(participants) != len(plan) {
				t.Fatalf("%s: bad plan %v", name, plan)
			}
		}
	}
}

func TestSkewFollowsZipf(t *testing.T) {
	// The first of 10,000 keys has the share 1 / (1^-s + ... + 10000^-s).
	for skew, want := range map[float64]float64{0: 0.0001, 0.99: 0.0978, 2: 0.608} {
		w, rng := New(Spec{Name: "ycsb", Participants: 3, Keys: 10_000, Size: 1, Skew: skew}), rand.New(rand.NewPCG(1, 1))
		const draws = 50_000
		hits := 0.0
		for range draws {
			if w.Next(0, rng)[0].Ops[0].Key == 0 {
				hits++
			}
		}
		if math.Abs(hits/draws-want) > 0.005 {
			t.Errorf("skew %v: the hottest key has share %v, want %v", skew, hits/draws, want)
		}
	}
}
