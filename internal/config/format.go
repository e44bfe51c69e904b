package config

import (
	"reflect"

	"github.com/mspw/mspw/internal/record"
)

// addition is a key, or some values of a key, that a later format of records
// introduced. An older member would ignore such a key, and exit at such a value.
type addition struct {
	format  record.Format
	section string
	key     string
	// isNew reports whether a value is one of the new ones. If it is nil, all but the default are.
	isNew func(value any) bool
}

// additions lists what the provisioning has gained since record.FirstFormat.
var additions = []addition{
	{format: record.SecondFormat, section: PeersSection, key: "echo"},
	{format: record.SecondFormat, section: PeersSection, key: "hello-address"},
	{format: record.SecondFormat, section: PeersSection, key: "local-address"},
	{format: record.SecondFormat, section: PeersSection, key: "hello-interval"},
	{format: record.SecondFormat, section: PeersSection, key: "hello-hold"},
	{format: record.SecondFormat, section: PeersSection, key: "keepalive"},
	{format: record.SecondFormat, section: PeersSection, key: "bfd-address"},
	{format: record.SecondFormat, section: PeersSection, key: "bfd-password-file"},
	{format: record.SecondFormat, section: PeersSection, key: "bfd-password"},
	{format: record.SecondFormat, section: PeersSection, key: "bfd-auth"},
	{format: record.SecondFormat, section: PeersSection, key: "bfd-key-id"},
	{format: record.SecondFormat, section: PeersSection, key: "via", isNew: isIPv6},
	{format: record.SecondFormat, section: PseudowiresSection, key: "vccv-bfd"},
}

// NeededFormat returns the oldest format of records that can hold an object,
// and the key that needs it. The key is empty for record.FirstFormat.
func NeededFormat(o Object) (format record.Format, key string) { return neededFormat(o, additions) }

func neededFormat(o Object, additions []addition) (format record.Format, key string) {
	format = record.FirstFormat
	for _, a := range additions {
		if a.format > format && a.usedBy(o) {
			format = a.format
			key = a.key
		}
	}
	return format, key
}

func (a addition) usedBy(o Object) bool {
	if section, _ := o.Key(); section != a.section {
		return false
	}
	object := reflect.Indirect(reflect.ValueOf(o))
	value := object.Field(layoutOf(object.Type()).index[a.key])
	switch {
	case a.isNew != nil:
		return a.isNew(value.Interface())
	case value.Kind() == reflect.Slice:
		return value.Len() > 0
	}
	return !value.IsZero()
}
