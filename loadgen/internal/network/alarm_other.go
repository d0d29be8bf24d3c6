//go:build !linux

package network

import "time"

// alarm is an ordinary timer: kqueue takes its timeout in nanoseconds.
type alarm struct {
	timer  *time.Timer
	closed chan struct{}
}

func newAlarm() (*alarm, error) { return &alarm{time.NewTimer(time.Hour), make(chan struct{})}, nil }

func (a *alarm) set(d time.Duration) { a.timer.Reset(d) }

func (a *alarm) wait() bool {
	select {
	case <-a.timer.C:
		return true
	case <-a.closed:
		return false
	}
}

func (a *alarm) close() { close(a.closed) }
