package decide

import (
	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// bind ties a name to the first store that uses it, and reports whether the name
// is that store's.
func (v *voting) bind(participant string, store uint64) bool {
	b := v.Binding(participant, store)
	if b == wire.Binding_BINDING_NONE {
		v.stores[participant] = store
	}
	return b == wire.Binding_BINDING_NONE || b == wire.Binding_BINDING_BOUND
}

// Binding says whether a store may act under a name.
func (v *voting) Binding(participant string, store uint64) wire.Binding {
	bound, taken := v.stores[participant]
	if taken && bound == store {
		return wire.Binding_BINDING_BOUND
	}
	_, retired := v.retired[store]
	switch {
	case retired:
		return wire.Binding_BINDING_RETIRED
	case taken:
		return wire.Binding_BINDING_OTHER_STORE
	case len(v.stores) >= MaxStores:
		return wire.Binding_BINDING_FULL
	}
	return wire.Binding_BINDING_NONE
}

// retire frees a name, refuses its store permanently, and reports whether it did.
func (v *voting) retire(c *txn.Command) bool {
	store, bound := v.stores[c.Participant]
	if !bound || c.Store != 0 && c.Store != store { // a late command must spare a successor
		return false
	}
	delete(v.stores, c.Participant)
	v.retired[store] = c.Participant
	// Its votes still count, but a new store under the name must not be asked
	// to apply what the old one prepared.
	for _, r := range v.open {
		for i, b := range r.branches {
			if b.Participant == c.Participant {
				r.wrote &^= 1 << i
			}
		}
		for i := range r.early {
			if r.early[i].Participant == c.Participant {
				r.early[i].wrote = false
			}
		}
	}
	return true
}
