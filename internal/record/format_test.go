package record

import (
	"bytes"
	"strings"
	"testing"
)

const madeUpFormat = LatestFormat + 1

// item is a structure that gained a field in the middle, in madeUpFormat.
type item struct {
	label uint32
	added uint16
	name  string
}

func codeItem(c *Codec, i *item) {
	Uint(c, &i.label)
	if c.Has(madeUpFormat) {
		Uint(c, &i.added)
	}
	String(c, &i.name)
}

func TestAFieldExistsFromItsFormatOn(t *testing.T) {
	var writer Codec
	for _, step := range []struct {
		format Format
		stored []byte
		read   item
	}{
		{0, []byte{1, 16, 1, 'a'}, item{label: 16, name: "a"}}, // a Codec starts with the first format
		{madeUpFormat, []byte{byte(madeUpFormat), 16, 7, 1, 'a'}, item{label: 16, added: 7, name: "a"}},
	} {
		writer.SetFormat(step.format)
		for range 2 { // the format holds for later records too
			writer.Write()
			codeItem(&writer, &item{label: 16, added: 7, name: "a"})
			if !bytes.Equal(writer.Bytes(), step.stored) {
				t.Errorf("format %d writes %v, want %v", step.format, writer.Bytes(), step.stored)
			}
		}

		var laterRelease Codec
		var got item
		laterRelease.read(step.stored, madeUpFormat)
		codeItem(&laterRelease, &got)
		if got != step.read || laterRelease.Err() != nil {
			t.Errorf("format %d reads as %+v, with error %v", step.format, got, laterRelease.Err())
		}
	}
}

func TestAnUnknownFormatIsRefused(t *testing.T) {
	for format, want := range map[Format]string{0: "corrupt", madeUpFormat: "upgrade it"} {
		var got item
		c := Read([]byte{byte(format), 16, 7, 1, 'a'})
		codeItem(c, &got)
		if err := c.Err(); err == nil || !strings.Contains(err.Error(), want) || got != (item{}) {
			t.Errorf("format %d reads as %+v, with error %v", format, got, err)
		}
	}
}

func TestATableExistsFromItsFormatOn(t *testing.T) {
	for table := Peers; table <= LastTable; table++ {
		introduced := tableFormats[table]
		if introduced < FirstFormat || introduced > LatestFormat {
			t.Fatalf("table %d has format %d", table, introduced)
		}
		if (introduced - 1).HasTable(table) || !introduced.HasTable(table) || !madeUpFormat.HasTable(table) {
			t.Errorf("table %d does not exist from format %d on", table, introduced)
		}
		if table > Counters && introduced == FirstFormat {
			t.Errorf("table %d needs a later format: the first release exits when it meets it", table)
		}
	}
	if LatestFormat.HasTable(0) || LatestFormat.HasTable(LastTable+1) {
		t.Error("a table that is not declared exists")
	}
}
