package report

import (
	"fmt"
	"strings"
)

// ParseState reads a state's name, in any letter case. The empty string is the zero value.
func ParseState(s string) (State, error) {
	switch state := State(strings.ToLower(s)); state {
	case "", Up, Down, Standby, Disabled:
		return state, nil
	}
	return "", fmt.Errorf("%q is not one of %s, %s, %s, %s", s, Up, Down, Standby, Disabled)
}
