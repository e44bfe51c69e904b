package cluster

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"testing"
	"time"
)

const (
	victimDir     = "CLUSTER_TEST_VICTIM"
	victimRecords = 1200 // three entries to a commit
)

// commitUntilKilled rewrites every record, round after round, and prints each that is acknowledged.
func commitUntilKilled(dir string) {
	c, err := Open(Config{Dir: dir, RouterID: routerID})
	if err != nil {
		panic(err)
	}
	e := <-c.Events()
	for round := roundOf(collect(e.Records)) + 1; round < 10_000; round++ {
		if err := e.Term.Commit(append(bulk(victimRecords, 500, round), put(0, strconv.Itoa(round))))(); err != nil {
			panic(err)
		}
		fmt.Println(round)
	}
	os.Exit(1)
}

func roundOf(s state) int {
	round, _ := strconv.Atoi(string(s[Key{1, 0}]))
	return round
}

func TestKilledAtAnyMoment(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for range 5 {
		cmd := exec.CommandContext(t.Context(), os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), victimDir+"="+dir), t.Output()
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		acknowledged, lines := 0, bufio.NewScanner(out)
		for n := 1; lines.Scan(); n++ {
			acknowledged, err = strconv.Atoi(lines.Text())
			must(t, err)
			if n == 2 {
				time.Sleep(rand.N(20 * time.Millisecond))
				must(t, cmd.Process.Kill())
			}
		}
		wantError(t, cmd.Wait(), "killed")

		m := start(t, Config{Dir: dir}, slowTimers)
		m.lead()
		round := roundOf(m.received)
		want := state{}.apply(bulk(victimRecords, 500, round)...).apply(put(0, strconv.Itoa(round)))
		if round < acknowledged || !m.received.equal(want) {
			t.Fatalf("found round %d (whole: %t) after %d was acknowledged", round, m.received.equal(want), acknowledged)
		}
		m.crash()
	}
}

// This test counts for the whole process, so it is not parallel.
func TestCloseLeavesNothingBehind(t *testing.T) {
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	must(t, form(t, 1, defaultTimers)[0].Close()) // the runtime opens some of its own
	goroutines, open := runtime.NumGoroutine(), descriptors()
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "a"))
	g[2].crash()
	for _, m := range g[:2] {
		must(t, m.Close())
	}
	eventually(t, "goroutines and descriptors to go", func() bool {
		return runtime.NumGoroutine() <= goroutines && descriptors() <= open
	})
}
