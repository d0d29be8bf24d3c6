package sqlstore

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

// Format is the version of the tables, and of the names of branches and fences.
// Every later one keeps the label table's name and its format column.
const Format = 1

// CheckFormat refuses tables that were made by a later release.
func CheckFormat(table string, format int) error {
	if format != Format {
		return fmt.Errorf("table %s has format %d, and this release of optcommit reads format %d only",
			table, format, Format)
	}
	return nil
}

// Settings are the options that both adapters have, with defaults filled in.
type Settings struct {
	Participant            string
	LabelTable, MarksTable string // safe to put in SQL as they are
	LockTimeout            time.Duration
	Mode                   Mode // of a branch that asks for no other
}

// The longest table name leaves room for PostgreSQL's "_pkey" in 63 bytes.
var validPrefix = regexp.MustCompile(`^[a-z_][a-z0-9_]{0,47}$`)

// NewSettings checks an adapter's options.
func NewSettings(participant, tablePrefix string, lockTimeout time.Duration) (Settings, error) {
	if tablePrefix == "" {
		tablePrefix = "optcommit_"
	}
	if !validPrefix.MatchString(tablePrefix) {
		return Settings{}, fmt.Errorf("table prefix %q: want at most 48 of a-z, 0-9 and _, not starting with a digit",
			tablePrefix)
	}
	if lockTimeout == 0 {
		lockTimeout = time.Second
	}
	if lockTimeout < 0 || lockTimeout > participantlib.MaxTimeout {
		return Settings{}, fmt.Errorf("lock timeout %v: want between 0 and %v", lockTimeout, participantlib.MaxTimeout)
	}
	return Settings{participant, tablePrefix + "label", tablePrefix + "marks", lockTimeout, Mode{}}, nil
}

// WaitedInFull reports whether a statement that timed out on a lock can have met
// LockTimeout. If it gave up sooner, it met a limit of the application's own, and
// the application expects to see the error. A server's timer may be a little fast.
func (s Settings) WaitedInFull(f Failure) bool { return f.Elapsed >= s.LockTimeout-s.LockTimeout/10 }

// Prefix starts the name of every prepared transaction of this participant.
func (s Settings) Prefix() string { return "optcommit1:" + s.Participant + ":" }

// Name is what the server calls a branch: 85 to 117 bytes of ASCII that need
// no escaping in SQL.
func (s Settings) Name(id participantlib.BranchID) string { return s.Prefix() + Mark(id) }

// IsName reports whether name is one that Name could have returned.
func (s Settings) IsName(name string) bool { return len(parseAll([]string{name}, s.Prefix())) == 1 }

// Mark is the key of a branch's row in the marks table.
func Mark(id participantlib.BranchID) string { return fmt.Sprintf("%s:%016x", id.Txn, id.Nonce) }

func marks(ids []participantlib.BranchID) []string {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = Mark(id)
	}
	return keys
}

// parseAll returns the branches whose marks follow prefix in texts. Anything
// else belongs to someone else.
func parseAll(texts []string, prefix string) []participantlib.BranchID {
	var ids []participantlib.BranchID
	for _, text := range texts {
		mark, ours := strings.CutPrefix(text, prefix)
		txn, nonce, _ := strings.Cut(mark, ":")
		var id participantlib.BranchID
		var err1, err2 error
		id.Txn, err1 = participantlib.ParseID(txn)
		id.Nonce, err2 = strconv.ParseUint(nonce, 16, 64)
		if ours && err1 == nil && err2 == nil && Mark(id) == mark {
			ids = append(ids, id)
		}
	}
	return ids
}

// RoundUp returns d as a whole number of units, at least one: to a database
// a timeout of zero means none.
func RoundUp(d, unit time.Duration) string {
	return strconv.FormatInt(max(1, int64((d+unit-1)/unit)), 10)
}
