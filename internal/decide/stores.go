package decide

import (
	"time"

	"github.com/optcommit/optcommit/internal/txn"
	"github.com/optcommit/optcommit/internal/wire"
)

// bind ties a name to the first store that uses it, and reports whether the name
// is that store's.
func (m *Machine) bind(participant string, store uint64) bool {
	b := m.Binding(participant, store)
	if b == wire.Binding_BINDING_NONE {
		m.stores[participant] = store
	}
	return b == wire.Binding_BINDING_NONE || b == wire.Binding_BINDING_BOUND
}

// Binding says whether a store may act under a name.
func (m *Machine) Binding(participant string, store uint64) wire.Binding {
	bound, taken := m.stores[participant]
	if taken && bound == store {
		return wire.Binding_BINDING_BOUND
	}
	_, retired := m.retired[store]
	switch {
	case retired:
		return wire.Binding_BINDING_RETIRED
	case taken:
		return wire.Binding_BINDING_OTHER_STORE
	case len(m.stores) >= MaxStores:
		return wire.Binding_BINDING_FULL
	}
	return wire.Binding_BINDING_NONE
}

// retire frees a name, refuses its store for good, and stops waiting for it.
func (m *Machine) retire(participant string) {
	store, bound := m.stores[participant]
	if !bound {
		return
	}
	delete(m.stores, participant)
	m.retired[store] = participant
	for id, d := range m.debts {
		m.forgive(id, d, func(b txn.Branch) bool { return b.Participant == participant })
	}
	// Its votes still count, but a new store under the name must not be asked
	// to apply what the old one prepared.
	for _, r := range m.open {
		for i, b := range r.branches {
			if b.Participant == participant {
				r.wrote &^= 1 << i
			}
		}
	}
}

// Owed returns up to txn.MaxRefs of a participant's branches that were committed
// at least age ago, and that it has not reported applied.
func (m *Machine) Owed(participant string, age time.Duration) (refs []txn.Ref) {
	for id, d := range m.debts {
		for i, b := range d.branches {
			if d.owing>>i&1 == 1 && b.Participant == participant && m.now-d.decided >= age {
				if refs = append(refs, txn.Ref{Txn: id, Nonce: b.Nonce}); len(refs) == txn.MaxRefs {
					return refs
				}
			}
		}
	}
	return refs
}
