package main

import (
	"net"
	"os"
	"strconv"
	"time"

	"github.com/mspw/mspw/internal/node"
)

const (
	// feedsPerTimeout is how often the watchdog is fed within its time, so that one late turn of the event loop does not count.
	feedsPerTimeout = 4
	// notifyTimeout keeps a systemd that does not read from holding up the event loop.
	notifyTimeout = 100 * time.Millisecond
)

// reportToSystemd has the daemon tell systemd that it has started, and that its event loop still turns.
func reportToSystemd(cfg *node.Config) {
	notify := func(state string) {
		if err := notifySystemd(state); err != nil {
			cfg.Log.Warn("systemd was not told of our state", "state", state, "error", err)
		}
	}
	cfg.Started = func() { notify("READY=1") }
	cfg.FeedWatchdog = func() { notify("WATCHDOG=1") }
	cfg.WatchdogInterval = watchdogTimeout() / feedsPerTimeout
}

// watchdogTimeout returns what sd_watchdog_enabled(3) does, or zero if this process is not watched.
func watchdogTimeout() time.Duration {
	if pid := os.Getenv("WATCHDOG_PID"); pid != "" && pid != strconv.Itoa(os.Getpid()) {
		return 0
	}
	microseconds, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 48)
	if err != nil {
		return 0
	}
	return time.Duration(microseconds) * time.Microsecond
}

// notifySystemd sends a state to systemd as sd_notify(3) does, if systemd asked for that.
func notifySystemd(state string) error {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", path)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(notifyTimeout)); err != nil {
		return err
	}
	_, err = conn.Write([]byte(state))
	return err
}
