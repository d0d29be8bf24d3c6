package txn

import (
	"fmt"
	"strings"
)

const (
	labelPrefix = "optcommit/1 "
	labelFormat = labelPrefix + "cluster=%016x store=%016x participant=%s"
)

// Label is what a store records of where it belongs.
type Label struct {
	Cluster, Store uint64
	Participant    string
}

func (l Label) String() string { return fmt.Sprintf(labelFormat, l.Cluster, l.Store, l.Participant) }

// ParseLabel reads what String wrote.
func ParseLabel(text string) (l Label, err error) {
	if !strings.HasPrefix(text, labelPrefix) {
		return l, fmt.Errorf("the store's label %.100q is damaged, or has a newer format version than 1", text)
	}
	if _, err := fmt.Sscanf(text, labelFormat, &l.Cluster, &l.Store, &l.Participant); err != nil {
		return Label{}, fmt.Errorf("the store's label %.100q is damaged: %w", text, err)
	}
	return l, nil
}
