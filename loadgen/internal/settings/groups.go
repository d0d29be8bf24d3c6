package settings

import (
	"errors"
	"fmt"
)

// maxGroup is the multicast's limit of members.
const maxGroup = 9

// OnMulticast reports whether the mode is a reference protocol that uses the product's multicast.
func (s *Settings) OnMulticast() bool {
	return s.Mode == ConflictClasses || s.Mode == SelfCommit && s.Replicas > 0
}

func (v Variant) classFlags() (flags string) {
	if v.Work != 0 {
		flags += " --work " + v.Work.String()
	}
	if v.Pessimistic {
		flags += " --pessimistic"
	}
	if v.NoReorder {
		flags += " --no-reorder"
	}
	return flags
}

func (s *Settings) checkGroups() error {
	switch {
	case s.classFlags() != "" && s.Mode != ConflictClasses:
		return errors.New("--work, --pessimistic and --no-reorder need --mode conflict-classes")
	case s.Work < 0 || s.Work > maxDelay:
		return fmt.Errorf("--work must be from 0 to %v", maxDelay)
	}
	return nil
}
