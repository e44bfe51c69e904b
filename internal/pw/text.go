package pw

import (
	"bytes"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// ParseType reads a PW type's name, in any letter case, or its number.
func ParseType(s string) (Type, error) {
	lower := strings.ToLower(s)
	for t, known := range types {
		if known.name == lower {
			return t, nil
		}
	}
	digits, base := lower, 10
	if hex, ok := strings.CutPrefix(lower, "0x"); ok {
		digits, base = hex, 16
	}
	n, err := strconv.ParseUint(digits, base, 15)
	if err != nil {
		return 0, fmt.Errorf("%q is not a PW type: give a name such as ethernet, ethernet-tagged or ip, or a number up to 0x7fff", s)
	}
	return Type(n), nil
}

// MarshalText writes the type's name, or its number if it has none.
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads what ParseType does.
func (t *Type) UnmarshalText(text []byte) (err error) {
	*t, err = ParseType(string(text))
	return err
}

// The exponent is short, so that the exact arithmetic stays cheap.
var bandwidthForm = regexp.MustCompile(`^(?i)(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(e[+-]?\d{1,2})? ?([kmgt]?)(?:bps|bit|bit/s|bits/s|b/s)?$`)

const bandwidthUnits = "kMGT"

// ParseBandwidth reads a rate in bits per second, such as 100M, 100Mbps, 0.1G or 1e8.
func ParseBandwidth(s string) (Bandwidth, error) {
	if n, err := strconv.ParseUint(s, 10, 64); err == nil {
		return Bandwidth(n), nil
	}
	if strings.HasSuffix(s, "Bps") || strings.HasSuffix(s, "B/s") {
		return 0, fmt.Errorf("%q looks like bytes per second: give bits, such as 100M or 100Mbps", s)
	}
	m := bandwidthForm.FindStringSubmatch(s)
	if m == nil {
		return 0, fmt.Errorf("%q is not a bandwidth such as 100M, 2.5G or 1e8", s)
	}
	rate, _ := new(big.Rat).SetString(m[1] + m[2]) // the pattern admits only numbers
	if m[3] != "" {
		for range strings.Index("kmgt", strings.ToLower(m[3])) + 1 {
			rate.Mul(rate, big.NewRat(1000, 1))
		}
	}
	if !rate.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bits per second: add a unit, such as M or G", s)
	}
	if !rate.Num().IsUint64() {
		return 0, fmt.Errorf("%q is more bits per second than 64 bits can count", s)
	}
	return Bandwidth(rate.Num().Uint64()), nil
}

// String writes the exact rate with the largest unit that fits, such as 2.5G.
func (b Bandwidth) String() string {
	if b == Unlimited {
		return "unlimited"
	}
	digits := strconv.FormatUint(uint64(b), 10)
	unit := min((len(digits)-1)/3, len(bandwidthUnits))
	if unit == 0 {
		return digits
	}
	point := len(digits) - 3*unit
	return strings.TrimSuffix(digits[:point]+"."+strings.TrimRight(digits[point:], "0"), ".") + bandwidthUnits[unit-1:unit]
}

// UnmarshalText reads what ParseBandwidth does. JSON is written as a number, which programs can add up.
func (b *Bandwidth) UnmarshalText(text []byte) (err error) {
	*b, err = ParseBandwidth(string(text))
	return err
}

// UnmarshalJSON reads a number or a string.
func (b *Bandwidth) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	return b.UnmarshalText(bytes.Trim(data, `"`))
}

// MarshalText writes LO-HI.
func (r LabelRange) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads LO-HI.
func (r *LabelRange) UnmarshalText(text []byte) error {
	first, last, _ := strings.Cut(string(text), "-")
	lo, errLo := parse32(strings.TrimSpace(first))
	hi, errHi := parse32(strings.TrimSpace(last))
	if errLo != nil || errHi != nil || Label(lo) < MinLabel || lo > hi || Label(hi) > MaxLabel {
		return fmt.Errorf("%q is not a range LO-HI within %d-%d", text, MinLabel, MaxLabel)
	}
	*r = LabelRange{Label(lo), Label(hi)}
	return nil
}

func (f FEC) String() string {
	var form, which string
	switch f.Form {
	case Wildcard:
		return "every FEC"
	case PWid:
		form, which = "FEC 128", fmt.Sprintf("id %d", f.ID)
	case Generalized:
		form, which = "FEC 129", f.AI.String()
	case Static:
		return "static " + f.Type.String()
	default:
		return "no FEC"
	}
	switch f.Scope {
	case ByGroup:
		return fmt.Sprintf("%s group %d", form, f.Group)
	case ByType:
		return fmt.Sprintf("every %s of type %s", form, f.Type)
	default:
		return form + " " + f.Type.String() + " " + which
	}
}

// parse32 reads a decimal number: a leading zero does not make it octal.
func parse32(s string) (uint32, error) {
	n, err := strconv.ParseUint(s, 10, 32)
	return uint32(n), err
}
