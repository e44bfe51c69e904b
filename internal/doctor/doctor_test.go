package doctor

import "testing"

func TestKernelReleases(t *testing.T) {
	for release, want := range map[string]Result{"6.1.0-18-amd64": OK, "6.12.3": OK, "7.0-rc1": OK, "6.0.19": Warning, "5.15.0-91-generic": Warning, "": Warning} {
		if got := checkRelease(release); got.Result != want {
			t.Errorf("%q: got %+v, want %s", release, got, want)
		}
	}
}
