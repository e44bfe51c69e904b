package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// ReadText reads up to limit bytes of UTF-8 or UTF-16, with or without a byte-order mark.
// It returns UTF-8 whose lines end in "\n".
func ReadText(r io.Reader, limit int) ([]byte, error) {
	data, err := readAtMost(r, limit)
	if err != nil {
		return nil, err
	}
	if utf16 := detectUTF16(data); utf16 != nil {
		if len(data)%2 != 0 {
			return nil, errors.New("it is UTF-16, but cut short")
		}
		data, err = utf16.NewDecoder().Bytes(data)
		if err != nil {
			return nil, fmt.Errorf("decode UTF-16: %w", err)
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	data = replaceAll(data, "\r\n", "\n")
	data = replaceAll(data, "\r", "\n")
	data = replaceAll(data, "\n\ufeff", "\n")     // Files that were joined keep their byte-order marks.
	data = bytes.TrimSuffix(data, []byte("\x1a")) // DOS ends a file with Ctrl-Z.
	if !isText(data) {
		return nil, fmt.Errorf("line %d is neither UTF-8 nor UTF-16 text: save the file as UTF-8", firstBinaryLine(data))
	}
	return data, nil
}

func readAtMost(r io.Reader, limit int) ([]byte, error) {
	var buf bytes.Buffer
	if file, ok := r.(fs.File); ok {
		// A buffer of the file's size never has to grow, which would copy it.
		if info, err := file.Stat(); err == nil {
			buf.Grow(int(min(info.Size(), int64(limit))) + 1 + bytes.MinRead)
		}
	}
	if _, err := buf.ReadFrom(io.LimitReader(r, int64(limit)+1)); err != nil {
		return nil, err
	}
	if buf.Len() > limit {
		return nil, fmt.Errorf("it is larger than the limit of %d bytes", limit)
	}
	return buf.Bytes(), nil
}

// detectUTF16 returns the kind of UTF-16 that data is in, or nil. It looks for a byte-order
// mark, or else for the zero byte that an ASCII character has in UTF-16.
func detectUTF16(data []byte) encoding.Encoding {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// replaceAll is bytes.ReplaceAll, except that it does not copy a large file that needs no change.
func replaceAll(data []byte, from, to string) []byte {
	if !bytes.Contains(data, []byte(from)) {
		return data
	}
	return bytes.ReplaceAll(data, []byte(from), []byte(to))
}

func isText(data []byte) bool { return utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 }

func firstBinaryLine(data []byte) int {
	number := 0
	for line := range bytes.Lines(data) {
		number++
		if !isText(line) {
			break
		}
	}
	return number
}
