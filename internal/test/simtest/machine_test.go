package simtest

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/base/boltfile"
	"github.com/optcommit/optcommit/internal/base/wait"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

var sleep = wait.Sleep

type bootFunc func(ctx context.Context, m *machine, conn net.PacketConn, p *process) error

// machine runs one process, and starts it again whenever it ends.
type machine struct {
	world           *world
	name, addr, dir string
	identity        *certs.Identity
	timeout         time.Duration // of its transactions
	boot            bootFunc
	mayStop         atomic.Bool // it is a member that is being removed
	scrapped        atomic.Bool // no life starts any more

	mu      sync.Mutex
	life    *life     // nil between two
	process *process  // nil unless it has booted, and runs
	offTill time.Time // no life starts before this
	wake    wait.Signal
}

// life is the time from one power-on to the next cut.
type life struct {
	ctx  context.Context // ends at cut or quit
	conn net.PacketConn
	disk *disk
	cut  context.CancelFunc
	quit context.CancelFunc // asks the process to end in good order
}

// process is a member, an initiator, or an initiator with a store.
type process struct {
	ctx    context.Context // ends when it begins to go down
	server *commitserver.Server
	client *participantlib.Client
	store  *kv.Store
}

func (m *machine) start() { m.world.machines.Go(m.supervise) }

func (m *machine) supervise() {
	for m.world.ctx.Err() == nil && !m.scrapped.Load() {
		l, off := m.beginLife()
		if l != nil {
			m.live(l)
			continue
		}
		select {
		case <-time.After(off):
		case <-m.wake:
		case <-m.world.ctx.Done():
		}
	}
}

// beginLife powers the machine on, or returns how long it must still be off.
func (m *machine) beginLife() (l *life, off time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if off = time.Until(m.offTill); off > 0 {
		return nil, off
	}
	l = &life{conn: m.world.net.Listen(m.addr), disk: &disk{latency: m.world.diskLatency, synced: map[string][]byte{}}}
	l.disk.power, l.cut = context.WithCancel(m.world.ctx)
	l.ctx, l.quit = context.WithCancel(l.disk.power)
	m.life = l
	return l, 0
}

func (m *machine) live(l *life) {
	defer l.cut()
	w, ctx, power := m.world, l.ctx, l.disk.power
	p := &process{ctx: ctx}
	err := m.boot(boltfile.WithDisk(ctx, l.disk), m, l.conn, p)
	if err == nil {
		m.set(l, p)
		err = p.wait()
	}
	m.set(l, nil) // also waits for a cut that is under way
	// Nothing that the test does may stop a process for another cause.
	if err != nil && ctx.Err() == nil && !errors.Is(err, errDisk) {
		if !m.mayStop.Load() {
			w.t.Errorf("%s stopped: %v", m.name, err)
		}
		sleep(ctx, 10*time.Second)
	}
	l.quit()
	p.close(power)
	_ = l.conn.Close()
	m.set(nil, nil)
	if power.Err() != nil {
		if err := l.disk.dropUnsynced(); err != nil {
			w.t.Error(err)
		}
	}
}

func (p *process) wait() error {
	var stopped <-chan struct{}
	var cause func() error
	if p.server != nil {
		stopped, cause = p.server.Done(), p.server.Err
	} else if p.store != nil {
		stopped, cause = p.store.Done(), p.store.Err
	}
	select {
	case <-stopped:
		return cause()
	case <-p.ctx.Done():
		return nil
	}
}

func (p *process) close(power context.Context) {
	if p.server != nil {
		ctx, cancel := context.WithTimeout(power, time.Second)
		defer cancel()
		_ = p.server.Shutdown(ctx)
	}
	if p.store != nil {
		_ = p.store.Close()
	}
	if p.client != nil {
		_ = p.client.Close()
	}
}

func (m *machine) set(l *life, p *process) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.life, m.process = l, p
}

// running returns nil while the machine is down or booting.
func (m *machine) running() *process {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process == nil || m.process.ctx.Err() != nil {
		return nil
	}
	return m.process
}

func (m *machine) down(d time.Duration, end func(*life)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.offTill = time.Now().Add(d)
	if m.life != nil {
		end(m.life)
	}
}

// cutPower ends the process at once, and leaves the machine off for d.
func (m *machine) cutPower(d time.Duration) {
	m.down(d, func(l *life) {
		_ = l.conn.Close() // first, so that nobody hears of what follows
		l.cut()
	})
}

// restart ends the process in good order, and leaves the machine off for d.
func (m *machine) restart(d time.Duration) { m.down(d, func(l *life) { l.quit() }) }

// scrap cuts the power permanently.
func (m *machine) scrap() {
	m.scrapped.Store(true)
	m.cutPower(forever)
	m.wake.Raise()
}

func (m *machine) powerOn() {
	m.down(0, func(*life) {})
	m.wake.Raise()
}

func (m *machine) withDisk(f func(*disk)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.life != nil {
		f(m.life.disk)
	}
}
