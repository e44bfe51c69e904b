package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
)

// systemd is the socket on which a daemon reports to the service manager.
type systemd struct {
	*lab.Lab
	socket net.PacketConn
}

func underSystemd(l *lab.Lab, pe *lab.PE) systemd {
	socket, err := net.ListenPacket("unixgram", filepath.Join(l.Dir, pe.Name+".notify"))
	l.Must(err)
	l.T().Cleanup(func() { _ = socket.Close() })
	pe.Wrap(fmt.Sprintf("prlimit --core=0 env NOTIFY_SOCKET=%s WATCHDOG_USEC=400000", socket.LocalAddr()))
	return systemd{l, socket}
}

// hears reads until a state has come so many times.
func (s systemd) hears(state string, times int) {
	s.T().Helper()
	s.Must(s.socket.SetDeadline(time.Now().Add(lab.Patience)))
	message := make([]byte, 100)
	for times > 0 {
		size, _, err := s.socket.ReadFrom(message)
		s.Must(err)
		if string(message[:size]) == state {
			times--
		}
	}
}

func TestTheServiceStartsWithoutAQuorumAndACrashIsRestarted(t *testing.T) {
	s := newSite(t, 2, 0, 0)
	first, second := s.cluster[0], s.cluster[1]
	waiting, leading := underSystemd(s.Lab, second), underSystemd(s.Lab, first)
	second.Launch()
	waiting.hears("READY=1", 1)
	waiting.hears("WATCHDOG=1", 2)
	equal(t, "it is ready", second.Status().Ready, false)
	second.Stop()

	first.Launch()
	leading.hears("READY=1", 1)
	s.waitLeader(first)
	const moreThanASocketQueues = 20
	leading.hears("WATCHDOG=1", moreThanASocketQueues)

	// The watchdog's signal takes the runtime's way out, as a panic does.
	status, _ := first.Process.End(syscall.SIGABRT).Sys().(syscall.WaitStatus)
	equal(t, "the signal that it ends with", status.Signal(), syscall.SIGABRT)
	unit, err := os.ReadFile("../cmd/mspw/packaging/mspw.service")
	s.Must(err)
	mentions(t, string(unit), "\nRestart=on-failure\n", "\nRestartPreventExitStatus=2\n", "\nWatchdogSec=", "\nOOMScoreAdjust=-", " frr.service")
}
