package doctor

import "github.com/mspw/mspw/stitch"

// otherPrograms looks for tc filters and TCX programs that may take packets before mspw's programs get them.
func otherPrograms() (fs findings) {
	if missingCapabilities() != nil {
		return findings{found(Skipped, "listing them needs privileges")}
	}
	others, err := stitch.OtherPrograms()
	if err != nil {
		return findings{found(Skipped, "%v", err)}
	}
	for _, other := range others {
		fs = append(fs, judgeProgram(other))
	}
	return fs.orElse(found(OK, "no other tc filter or TCX program is in the way of mspw's"))
}

func judgeProgram(other stitch.OtherProgram) Finding {
	const remedy = "remove it, or make it a tc filter with a priority number above 1, so that a running daemon can get ahead of it"
	name := other.Interface
	switch {
	case !other.RunsFirst:
		return found(OK, "%s has %s, and mspw's program is ahead of it", name, other.Description)
	case other.Unguarded:
		return found(Failed, "%s has %s, and mspw's program is not ahead of it: another provider's labels may be switched unchecked", name, other.Description).
			withRemedy("sysctl -w net/mpls/conf/%s/input=0; then %s", name, remedy)
	case other.TakesAll:
		return found(Failed, "%s has %s that takes every packet, and mspw's program is not ahead of it", name, other.Description).withRemedy(remedy)
	}
	return found(Warning, "%s has %s, and mspw's program is not ahead of it: frames cross only if it hands them on", name, other.Description).withRemedy(remedy)
}
