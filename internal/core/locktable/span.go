package locktable

import (
	"fmt"
	"sort"
)

// Span is the keys from From up to To, which is left out. The zero Span is empty.
type Span struct {
	From, To string
	Endless  bool // there is no upper bound, and To is ""
}

// Point returns the span of one key.
func Point(key string) Span { return Span{From: key, To: key + "\x00"} }

// Empty reports whether s has no key.
func (s Span) Empty() bool { return s.below(s.From) }

// Has reports whether key is in s.
func (s Span) Has(key string) bool { return s.From <= key && !s.below(key) }

// below reports whether all of s is below key.
func (s Span) below(key string) bool { return !s.Endless && s.To <= key }

// Through returns the part of s that a scan has covered once it has read key, which is in s.
func (s Span) Through(key string, reverse bool) Span {
	if reverse {
		return Span{key, s.To, s.Endless}
	}
	return Span{From: s.From, To: Point(key).To}
}

// around returns the parts of s that a scan meets before and after key, which is in s.
func (s Span) around(key string, reverse bool) (before, after Span) {
	low, high := Span{From: s.From, To: key}, Span{Point(key).To, s.To, s.Endless}
	if reverse {
		return high, low
	}
	return low, high
}

func (s Span) String() string {
	if s.Endless {
		return fmt.Sprintf("%q..", s.From)
	}
	return fmt.Sprintf("%q..%q", s.From, s.To)
}

// spans is a set of keys. Its spans rise, and are neither empty nor touch each other.
type spans []Span

func (all spans) has(key string) bool {
	i := sort.Search(len(all), func(i int) bool { return !all[i].below(key) })
	return i < len(all) && all[i].Has(key)
}

// merge returns the span that replaces all[i:j] if s, which is not empty, is added.
func (all spans) merge(s Span) (merged Span, i, j int) {
	i = sort.Search(len(all), func(i int) bool { return all[i].Endless || all[i].To >= s.From })
	j = sort.Search(len(all), func(j int) bool { return !s.Endless && all[j].From > s.To })
	if i < j {
		s.From = min(s.From, all[i].From)
		if last := all[j-1]; !s.Endless && !last.below(s.To) {
			s.To, s.Endless = last.To, last.Endless
		}
	}
	return s, i, j
}

func (all spans) size() (size int) {
	for _, s := range all {
		size += len(s.From) + len(s.To) + LockSize
	}
	return size
}
