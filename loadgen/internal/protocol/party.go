package protocol

// Party is what every machine starts from, and collects its effects.
type Party struct {
	Txn
	Self  Site
	State State
	// Voters are known to have voted yes, in a protocol that passes votes on.
	Voters Set

	effects []Effect
}

// Initiates reports whether this site is the initiator.
func (p *Party) Initiates() bool { return p.Self == p.Initiator }

// Others returns all sites of the transaction but this one.
func (p *Party) Others() Set { return p.Sites() &^ Only(p.Self) }

// Send sends a message, with the present state, to each site.
func (p *Party) Send(to Set, k Kind) {
	for site := range to.All() {
		p.effects = append(p.effects, Effect{Op: Send, To: site, Kind: k, State: p.State, Voters: p.Voters})
	}
}

// Reply answers a message.
func (p *Party) Reply(e Event, k Kind) { p.Send(Only(e.From), k) }

// Do adds an effect on the present state.
func (p *Party) Do(op Op) { p.effects = append(p.effects, Effect{Op: op, State: p.State}) }

// Enter changes the state, and adds an effect on the new one.
func (p *Party) Enter(s State, op Op) {
	p.State = s
	p.Do(op)
}

// Finish takes on an outcome: the initiator tells it, a participant obeys it.
func (p *Party) Finish(outcome State) {
	switch {
	case p.Initiates():
		p.Enter(outcome, Tell)
	case outcome == Committed:
		p.Enter(outcome, Apply)
	default:
		p.Enter(outcome, Undo)
	}
}

// Announce sends the outcome that this site has.
func (p *Party) Announce(to Set) {
	if p.State == Committed {
		p.Send(to, Commit)
	} else {
		p.Send(to, Abort)
	}
}

// Take returns the effects added since the last call.
func (p *Party) Take() []Effect {
	effects := p.effects
	p.effects = nil
	return effects
}
