package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
)

const firstReleaseCommit = "7e973dcc0545aacfd99f1d830c9f100b4186c5ba"

// git runs in the repository's root. The tests run as root, who may not own it.
func git(args ...string) *exec.Cmd {
	return exec.Command("git", append([]string{"-C", "..", "-c", "safe.directory=*"}, args...)...)
}

var buildFirstRelease = sync.OnceValues(func() (string, error) {
	dir, err := os.MkdirTemp("", "first-release-") // TestMain removes it
	if err != nil {
		return "", err
	}
	archive := filepath.Join(dir, "source.tar")
	program := filepath.Join(dir, "mspw")
	build := exec.Command("go", "build", "-C", dir, "-trimpath", "-buildvcs=false", "-o", program, "./cmd/mspw")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	for _, step := range []*exec.Cmd{
		git("archive", "-o", archive, firstReleaseCommit),
		exec.Command("tar", "-C", dir, "-xf", archive),
		build,
	} {
		if out, err := step.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", step, err, out)
		}
	}
	return program, nil
})

// firstRelease returns the program of the first release, built from git history.
func firstRelease(t testing.TB) string {
	t.Helper()
	if out, err := git("cat-file", "-e", firstReleaseCommit).CombinedOutput(); err != nil {
		t.Skipf("the first release is built from commit %.7s, which needs git and a full clone: %v %s", firstReleaseCommit, err, out)
	}
	program, err := buildFirstRelease()
	if err != nil {
		t.Fatal(err)
	}
	return program
}

// rollout is a chain whose machines move from the first release to this one.
// The lab fails the test if any daemon exits by itself.
type rollout struct {
	*chain
	state []string // the bindings, as last provisioned
	extra pw.VLAN  // of the pseudowire that reprovision added last, or 0
}

func startOnFirstRelease(c *chain, program string) *rollout {
	for _, pe := range c.PEs() {
		pe.Binary = program
	}
	return &rollout{chain: c, state: c.up().settle()}
}

// switchTo restarts a machine with another program, and checks that no label or path moves.
func (r *rollout) switchTo(program string, m *lab.PE) {
	r.t.Helper()
	m.Stop()
	m.Binary = program
	m.Start()
	r.waitVoters(r.cluster)
	r.waitSame("after the restart of "+m.Name, r.state)
}

// reprovision replaces the extra pseudowire with a new one, which changes the provisioning of all three PEs.
func (r *rollout) reprovision() {
	r.t.Helper()
	const (
		atEdge     = `pseudowires: [{name: extra, interface: %s, vlan: %d, signaling: pwid, remote: 198.51.100.2, id: %[2]d}]`
		inTheCore  = `switches: [{name: extra, segments: ["198.51.100.1:%d", "198.51.100.3:%[1]d"]}]`
		firstExtra = 20
	)
	r.extra = max(r.extra+1, firstExtra)
	r.apply(r.west, fmt.Sprintf(atEdge, "ce1", r.extra))
	r.apply(r.east, fmt.Sprintf(atEdge, "ce2", r.extra))
	r.apply(r.middle, fmt.Sprintf(inTheCore, r.extra))
	stream := r.Stream(r.ce1.VLAN(r.extra), r.ce2.VLAN(r.extra))
	stream.Flowing()
	stream.Stop()
	r.state = r.settle()
}

// takeovers counts the terms that the cluster's members have begun.
func (r *rollout) takeovers() (n int) {
	for _, m := range r.cluster {
		n += strings.Count(m.Log(), "leading the cluster") - strings.Count(m.Log(), "no longer leading the cluster")
	}
	return n
}

// underTraffic runs a step while frames cross the given kinds of pseudowire.
// Only a takeover may lose frames, and nothing may duplicate or misdeliver one.
func (r *rollout) underTraffic(what string, kinds []string, step func()) {
	r.t.Helper()
	takeoversBefore := r.takeovers()
	var streams []*lab.Stream
	for _, kind := range kinds {
		streams = append(streams, r.stream(kind))
	}
	step()
	for i, stream := range streams {
		stream.Flowing()
		tally := stream.Stop()
		takeovers := r.takeovers() - takeoversBefore
		r.t.Logf("%s, with %d takeovers: %s: %v", what, takeovers, kinds[i], tally)
		if tally.Duplicated+tally.Misdelivered > 0 || tally.Lost > 0 && takeovers == 0 {
			r.t.Errorf("%s disturbed the traffic of %s", what, kinds[i])
		}
	}
}

func TestUpgradeOfANetworkFromTheFirstRelease(t *testing.T) {
	l := newLab(t)
	r := startOnFirstRelease(newChain(t, l), firstRelease(t))
	// In this order, a new U-PE works with an old S-PE, and then an old U-PE with a new S-PE.
	r.underTraffic("the upgrade", kinds, func() {
		for _, pe := range []*lab.PE{r.west[0], r.middle[0], r.east[0]} {
			r.reprovision()
			r.switchTo(binary, pe)
		}
		r.reprovision()
	})
	for _, pe := range r.PEs() {
		waitKernel(l, pe)
	}
}

func TestUpgradeOfAClusterFromTheFirstRelease(t *testing.T) {
	for _, d := range []deployment{{}, {edge: true}} {
		t.Run(d.String(), func(t *testing.T) {
			l := newLab(t)
			r := startOnFirstRelease(newClusterChain(t, l, d), firstRelease(t))
			traffic := []string{"ms-pw"}
			upgrade := func(m *lab.PE) {
				r.underTraffic("the upgrade of "+m.Name, traffic, func() { r.switchTo(binary, m) })
			}
			lead := func(m *lab.PE) {
				r.underTraffic("the move to "+m.Name, traffic, func() {
					r.makeLeader(m)
					r.waitVoters(r.cluster)
					r.waitOneSpeaker()
					r.waitSame("with "+m.Name+" leading", r.state)
				})
				r.underTraffic("provisioning under "+m.Name, traffic, r.reprovision)
			}

			last := r.leader(r.cluster)
			followers := r.cluster.without(last)
			upgrade(followers[0])
			lead(followers[0]) // a new leader of two old followers
			upgrade(followers[1])
			lead(last)    // an old leader of two new followers, with records that a new one wrote
			upgrade(last) // it hands over as it stops
			lead(last)

			r.carriesEveryKind()
			for _, m := range r.cluster {
				waitKernel(l, m)
			}
		})
	}
}
