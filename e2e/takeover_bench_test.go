package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// benchChain returns a running chain with room for many labels, and with the given number of pseudowires switched in the middle.
func benchChain(b *testing.B, d deployment, switches int) *chain {
	nstest.NeedRoot(b)
	c := newClusterChain(b, lab.New(b, lab.Options{Binary: binary, Dataplane: dataplane}), d)
	for _, pe := range c.PEs() {
		lo := 200_000 * int(uint8(pe.ID))
		pe.Flags = append(pe.Flags, "--labels", fmt.Sprintf("%d-%d", lo, lo+199_999))
	}
	for port := 1; port <= (switches-1)/vlansPerPort; port++ {
		c.Customer(fmt.Sprint("ce1-", port), c.west.and()...)
		c.Customer(fmt.Sprint("ce2-", port), c.east.and()...)
	}
	c.Start()
	c.waitVoters(c.cluster)
	c.switchMany(switches)
	return c
}

const vlansPerPort = 4000

// switchMany replaces the provisioning with signalled pseudowires. The first is on VLAN 1 of the chain's customers.
func (c *chain) switchMany(count int) {
	west := config.Document{Peers: []config.Peer{{Address: lab.ID(2)}}}
	east := config.Document{Peers: []config.Peer{{Address: lab.ID(2), AS: lab.West}}}
	middle := config.Document{Peers: []config.Peer{{Address: lab.ID(1)}, {Address: lab.ID(3), AS: lab.East}}}
	for i := range count {
		id := pw.ID(i + 1)
		end := func(port string) config.Pseudowire {
			if i >= vlansPerPort {
				port += fmt.Sprint("-", i/vlansPerPort)
			}
			return config.Pseudowire{Name: fmt.Sprint("p", id), Interface: port, VLAN: pw.VLAN(1 + i%vlansPerPort), Signaling: config.PWid, Remote: lab.ID(2), ID: id}
		}
		west.Pseudowires, east.Pseudowires = append(west.Pseudowires, end("ce1")), append(east.Pseudowires, end("ce2"))
		middle.Switches = append(middle.Switches, config.Switch{Name: fmt.Sprint("x", id), Segments: config.Segments{{Peer: lab.ID(1), ID: id}, {Peer: lab.ID(3), ID: id}}})
	}
	c.edit(c.middle[0], config.Edit{Put: middle, Prune: true})
	c.edit(c.west[0], config.Edit{Put: west, Prune: true})
	c.edit(c.east[0], config.Edit{Put: east, Prune: true})
	c.waitCount(count)
}

// waitCount waits until each PE has its peers up, and that many pseudowires or switches.
func (c *chain) waitCount(count int) {
	for _, pe := range []machines{c.west, c.middle, c.east} {
		pe[0].WaitStatus(fmt.Sprint(count, " to be up"), func(s report.Status) bool {
			return s.Ready && !s.Stale && s.Peers.Up == s.Peers.Total && s.Pseudowires.Up+s.Switched.Up == count
		})
	}
}

// waitBGP waits for every session, so that a member that has just come back can announce the router ID.
func (c *chain) waitBGP() {
	for _, f := range c.bgp {
		c.Wait("every BGP session", func() error {
			var summary struct {
				Peers map[string]struct{ State string }
			}
			f.Show("show bgp ipv4 unicast summary json", &summary)
			for address, p := range summary.Peers {
				if p.State != "Established" {
					return fmt.Errorf("%s is %s", address, p.State)
				}
			}
			return nil
		})
	}
}

// BenchmarkTakeover measures the longer of the two directions' outages when the leadership moves.
func BenchmarkTakeover(b *testing.B) {
	dies := leaderFailure{"machine dies", func(c *chain, leader *lab.PE) func() {
		leader.Freeze()
		restore := c.cut(leader)
		leader.Kill()
		return func() {
			c.waitRouterIDRemoved(leader)
			restore()
			leader.Start()
		}
	}}
	run := func(d deployment, switches int) {
		b.Run(fmt.Sprint(d, "/", switches), func(b *testing.B) {
			const times = 7
			c := benchChain(b, d, switches)
			for b.Loop() {
				for _, m := range []leaderFailure{dies, leaderFailures[0]} {
					var gaps []time.Duration
					for range times {
						c.waitBGP()
						stream := c.stream(kinds[0])
						restore := m.cause(c, c.leader(c.cluster))
						stream.Flowing()
						time.Sleep(2 * time.Second) // frames may also be lost while LDP resumes
						gaps = append(gaps, stream.Stop().LongestGap)
						if restore != nil {
							restore()
						}
						c.waitVoters(c.cluster)
						c.waitCount(switches)
					}
					slices.Sort(gaps)
					name := strings.ReplaceAll(m.name, " ", "-")
					b.ReportMetric(gaps[times/2].Seconds()*1e3, name+"-median-ms")
					b.ReportMetric(gaps[times-1].Seconds()*1e3, name+"-worst-ms")
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
	for _, d := range deployments {
		run(d, 1)
	}
	run(deployment{}, 50_000)
	run(deployment{edge: true}, 50_000)
}

// terms counts the terms of leadership that the members have begun.
func (c *chain) terms() (n int) {
	for _, m := range c.cluster {
		n += termsOf(m)
	}
	return n
}

// BenchmarkBusyCluster counts the elections while 50,000 switches are signalled and deleted again and again.
func BenchmarkBusyCluster(b *testing.B) {
	const switches, rounds = 50_000, 5
	c := benchChain(b, deployment{}, switches)
	before := c.terms()
	for b.Loop() {
		for range rounds {
			c.switchMany(0)
			c.switchMany(switches)
		}
	}
	b.ReportMetric(float64(c.terms()-before), "elections")
}

// BenchmarkIdleCluster measures the share of a core that members use, with one pseudowire and no traffic.
func BenchmarkIdleCluster(b *testing.B) {
	c := benchChain(b, deployment{}, 1)
	time.Sleep(5 * time.Second) // a new leader announces its address for a while
	for b.Loop() {
		leader := c.leader(c.cluster)
		b.ReportMetric(daemonOf(c.Lab, leader).load(10*time.Second), "leader-%core")
		b.ReportMetric(daemonOf(c.Lab, c.cluster.without(leader)[0]).load(10*time.Second), "follower-%core")
	}
	b.ReportMetric(0, "ns/op")
}
