package sqlstore

// savepoints follows a branch's savepoints, to tell whether each statement that
// failed has been rolled back. It does no I/O.
type savepoints struct {
	// names has every savepoint that the server has, oldest first. It may have
	// more, which is harmless: the server refuses to roll back to those.
	names []string
	// failure is the first error that has not been rolled back.
	failure error
	// older counts the names that are older than failure, if there is one.
	older int
}

// succeeded takes in a call that ran to its end.
func (s *savepoints) succeeded(script Script) {
	for _, c := range script {
		i := s.find(c.Name)
		switch {
		case c.Verb == Savepoint:
			s.names = append(s.names, c.Name)
		case c.Verb == Release && i >= 0:
			s.names, s.older = s.names[:i], min(s.older, i)
		case c.Verb == RollbackTo && i >= 0:
			s.names = s.names[:i+1]
			if i < s.older {
				s.failure = nil
			}
		}
	}
}

// failed takes in a call that failed in one of its statements.
func (s *savepoints) failed(script Script, err error) {
	for _, c := range script {
		if c.Verb == Savepoint {
			s.names = append(s.names, c.Name)
		}
	}
	if s.failure == nil {
		s.failure, s.older = err, len(s.names)
	}
}

// doomed reports whether there is a failure that no savepoint can undo.
func (s *savepoints) doomed() bool { return s.failure != nil && s.older == 0 }

func (s *savepoints) find(name string) int {
	i := len(s.names) - 1
	for i >= 0 && s.names[i] != name {
		i--
	}
	return i
}
