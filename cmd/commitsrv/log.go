package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

// errLogged marks a failure that is already in the log.
var errLogged = errors.New("see the log")

func init() { zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00" }

// logFlags say what a long-running command logs, and how.
type logFlags struct {
	level, format string
}

func (l *logFlags) register(flags *pflag.FlagSet, level string) {
	flags.StringVar(&l.level, "log-level", level, "`level` from which to log: debug, info, warn or error")
	flags.StringVar(&l.format, "log-format", "auto",
		"`format` of the log: json, console, or auto for console on a terminal")
	fromEnvironment(flags, "log-level", "log-format")
}

// logger also takes over the standard library's log, where quic-go writes.
func (l *logFlags) logger(out io.Writer) (zerolog.Logger, error) {
	level, ok := map[string]zerolog.Level{
		"debug": zerolog.DebugLevel, "info": zerolog.InfoLevel, "warn": zerolog.WarnLevel,
		"warning": zerolog.WarnLevel, "error": zerolog.ErrorLevel,
	}[strings.ToLower(l.level)]
	if !ok {
		return zerolog.Nop(), fmt.Errorf("log-level is %q: want debug, info, warn or error", l.level)
	}
	file, ok := out.(*os.File)
	terminal := ok && term.IsTerminal(int(file.Fd()))
	switch format := strings.ToLower(l.format); {
	case format == "console", format == "auto" && terminal:
		out = zerolog.ConsoleWriter{Out: out, TimeFormat: "15:04:05.000", NoColor: !terminal || os.Getenv("NO_COLOR") != ""}
	case format != "json" && format != "auto":
		return zerolog.Nop(), fmt.Errorf("log-format is %q: want json, console or auto", l.format)
	}
	if level > zerolog.DebugLevel {
		out = &repeatLimiter{out: out}
	}
	logger := zerolog.New(zerolog.SyncWriter(out)).Level(level).With().Timestamp().Logger()
	log.SetFlags(0)
	log.SetOutput(warnings{logger})
	return logger, nil
}

// warnings turns lines of plain text into warnings.
type warnings struct{ logger zerolog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.logger.Warn().Msg(strings.TrimSpace(string(line)))
	return len(line), nil
}
