package cli

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/optcommit/optcommit/loadgen/internal/measure"
	"github.com/optcommit/optcommit/loadgen/internal/settings"
)

// bindVariant adds the flags of the reference protocols.
func bindVariant(f *pflag.FlagSet) *settings.Variant {
	v := new(settings.Variant)
	f.BoolVar(&v.Quorum, "quorum", false, "for 3pc: decide only with a majority")
	f.StringVar((*string)(&v.LogLevel), "log-level", "", "for tunable-3pc: none, optimistic or full (default full)")
	f.Func("txn-timeout", "for tunable-3pc: the `time` after which a participant decides alone (default infinite)", func(text string) error {
		if text = strings.ToLower(strings.TrimSpace(text)); text == "infinite" {
			v.TxnTimeout = 0
			return nil
		}
		d, err := time.ParseDuration(text)
		if err != nil || d <= 0 {
			return errors.New("want infinite, or a time above zero such as 500ms")
		}
		v.TxnTimeout = measure.Millis(d)
		return nil
	})
	return v
}
