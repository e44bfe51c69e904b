package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/report"
)

// maxNamed limits the warnings of one check, since thousands of pseudowires may share one mistake.
const maxNamed = 5

// capped returns the first warnings, and one more that counts the rest.
func (fs findings) capped() findings {
	if len(fs) <= maxNamed {
		return fs
	}
	return append(fs[:maxNamed], found(Warning, "and %d more like these", len(fs)-maxNamed))
}

// tunnels looks for peers that frames cannot be sent to. It repeats what the daemon has found, and so agrees with it on every route.
func (m *machine) tunnels() (fs findings) {
	if len(m.peers) == 0 {
		return findings{found(Skipped, "no peer is known")}
	}
	for i := range m.peers {
		peer := &m.peers[i]
		if peer.Tunnel.Fault != "" {
			fs = append(fs, found(Warning, "the tunnel to %s is down: %s", peer.Address, peer.Tunnel.Fault).withRemedy("see `mspw peer show %s`", peer.Address))
		}
	}
	return fs.capped().orElse(found(OK, "every peer's tunnel has a next hop"))
}

// echo looks for peers that do not answer the tunnel echo.
func (m *machine) echo() (fs findings) {
	answering := 0
	for i := range m.peers {
		peer := &m.peers[i]
		switch peer.Echo {
		case "up":
			answering++
		case "down":
			fs = append(fs, found(Warning, "the echo to %s has failed: %s", peer.Address, peer.EchoReason).
				withRemedy("check that the peer is running, and that the LSPs to it and back from it carry labelled packets"))
		}
	}
	if answering == 0 {
		return fs.capped().orElse(found(Skipped, "no peer is known to run the tunnel echo"))
	}
	return fs.capped().orElse(found(OK, "no echo has failed, and %d of %d peers answer it", answering, len(m.peers)))
}

// bfd looks for BFD sessions that are provisioned and not up, with peers and inside pseudowires.
func (m *machine) bfd() (fs findings) {
	sessions := 0
	for i := range m.peers {
		peer := &m.peers[i]
		if peer.Config.BFD == 0 {
			continue
		}
		sessions++
		if peer.BFD != "up" {
			fs = append(fs, found(Warning, "BFD with %s is not up%s", peer.Address, because(peer.BFDReason)).
				withRemedy("configure BFD between %s and %s at the peer too, with the same authentication, and let UDP ports 3784 and 4784 through",
					cmp.Or(peer.BFDLocalAddress, m.RouterID), cmp.Or(peer.BFDAddress, peer.Address)))
		}
	}
	for i := range m.pseudowires {
		w := &m.pseudowires[i]
		for _, path := range w.Paths {
			// A path that is down for another cause cannot be expected to carry BFD.
			if path.VCCVBFD == "" || path.State == report.Down && path.Cause != report.VCCVBFDDown {
				continue
			}
			sessions++
			if path.VCCVBFD != "up" {
				fs = append(fs, found(Warning, "VCCV BFD of pseudowire %s through %s is not up%s", w.Name, path.Peer, because(path.VCCVBFDReason)).
					withRemedy("configure it at the far end too; `mspw pw trace %s` shows how far frames get", w.Name))
			}
		}
	}
	if sessions == 0 {
		return findings{found(Skipped, "no BFD session is known")}
	}
	return fs.capped().orElse(found(OK, "every BFD session is up"))
}

func because(reason string) string {
	if reason == "" {
		return ""
	}
	return ": " + reason
}

// backups looks for pseudowires whose backup would be of little use, because a silent failure would long go unnoticed.
func (m *machine) backups() (fs findings) {
	wanted := false
	for i := range m.pseudowires {
		w := &m.pseudowires[i]
		if w.Protection == "" || !slices.ContainsFunc(w.Paths, isUsable) {
			continue
		}
		wanted = true
		if j := slices.IndexFunc(w.Paths, isUnwatched); j >= 0 {
			fs = append(fs, found(Warning, "pseudowire %s wants a backup, but %s", w.Name, slowDetection(w.Paths[j])).
				withRemedy("on every hop, use `peer set --echo on` between mspw PEs and `peer set --bfd` towards routers; or use `pw set --vccv-bfd` at both ends"))
		}
	}
	if !wanted {
		return findings{found(Skipped, "no working pseudowire is known to want a backup")}
	}
	return fs.capped().orElse(found(OK, "the echo or BFD watches every path of the pseudowires that want a backup"))
}

func isUsable(path report.Path) bool { return path.State == report.Up || path.State == report.Standby }

func isUnwatched(path report.Path) bool { return isUsable(path) && len(path.WatchedBy) == 0 }

// slowDetection says how long a silent failure of an unwatched path would last.
func slowDetection(path report.Path) string {
	if path.DetectionMS == 0 {
		return fmt.Sprintf("nothing watches a hop of its path through %s, so a silent failure is never found", path.Peer)
	}
	detection := time.Duration(path.DetectionMS) * time.Millisecond
	return fmt.Sprintf("only LDP's timers are known to watch a hop of its path through %s, so a silent failure may take %v to find", path.Peer, detection)
}
