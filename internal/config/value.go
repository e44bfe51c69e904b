package config

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
)

// Parse sets *v from text. Flags, variables and files all come through here, so
// that they agree: numbers are always decimal, and a list is split at commas.
func Parse(v any, text string) error { return parse(reflect.ValueOf(v).Elem(), text) }

func parse(v reflect.Value, text string) error {
	if v.Type() == reflect.TypeFor[string]() {
		v.SetString(text)
		return nil
	}
	text = strings.TrimSpace(text)
	if text == "" {
		v.SetZero()
		return nil
	}
	if u, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return u.UnmarshalText([]byte(text))
	}
	switch v.Kind() {
	case reflect.Bool:
		b, err := parseBool(text)
		v.SetBool(b)
		return err
	case reflect.Slice, reflect.Array:
		if err := resize(v, strings.Count(text, ",")+1); err != nil {
			return err
		}
		for i, item := range strings.Split(text, ",") {
			if strings.TrimSpace(item) == "" {
				return errEmptyItem
			}
			if err := parse(v.Index(i), item); err != nil {
				return err
			}
		}
		return nil
	default:
		return parseNumber(v, text)
	}
}

func resize(list reflect.Value, n int) error {
	if n > maxList {
		return fmt.Errorf("the list has %d items; the limit is %d", n, maxList)
	}
	if list.Kind() == reflect.Slice {
		list.SetZero()
		list.Grow(n)
		list.SetLen(n)
	} else if list.Len() != n {
		return fmt.Errorf("there must be %d, not %d", list.Len(), n)
	}
	return nil
}

func parseNumber(v reflect.Value, text string) error {
	largest := uint64(math.MaxInt32)
	if v.CanUint() {
		largest = math.MaxUint64 >> (64 - v.Type().Bits())
	}
	n, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 64) // Some tools write 10 as 10.0.
	switch {
	case err != nil || n > largest:
		return fmt.Errorf("%q is not a whole number from 0 to %d", text, largest)
	case v.CanUint():
		v.SetUint(n)
	default:
		v.SetInt(int64(n))
	}
	return nil
}

// Set reads the field's value from text, as Parse does. Empty text is the default.
func (f Field) Set(text string) error { return parse(f.Value, text) }
