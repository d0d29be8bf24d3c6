package wire

import "slices"

// HasUnknownFields reports whether the command says more than this version reads.
func (c *Command) HasUnknownFields() bool {
	return len(c.unknownFields) > 0 ||
		slices.ContainsFunc(c.Branches, func(b *Branch) bool { return len(b.unknownFields) > 0 }) ||
		slices.ContainsFunc(c.Refs, func(r *BranchRef) bool { return len(r.unknownFields) > 0 })
}
