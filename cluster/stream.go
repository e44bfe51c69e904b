package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"slices"
)

// Snapshots and backups are streams:
//
//	magic:64, format:8, then blocks of kind:8, length:32, body, CRC-32C:32
//
// Each checksum covers the magic, the format and every block so far, so a lost
// or moved block is noticed too.
type magic string

const (
	snapshotMagic magic = "mspwsnap"
	backupMagic   magic = "mspwback"
)

type blockKind byte

const (
	blockHeader  blockKind = 'H'
	blockFormats blockKind = 'F' // from raisedFormat on
	blockRecords blockKind = 'R'
	blockPart    blockKind = 'P'
	blockRemoved blockKind = 'X'
	blockEnd     blockKind = 'E'
)

const maxBlock = 2 * maxValue

// streamWriter keeps its first error for close.
type streamWriter struct {
	w   io.Writer
	sum uint32
	err error
}

// newStreamWriter starts a stream. The first release can read it unless the formats in use were raised.
func newStreamWriter(w io.Writer, m magic, header []byte, inUse formats) *streamWriter {
	format := firstFormat
	if inUse != firstRelease {
		format = raisedFormat
	}
	s := &streamWriter{w: w}
	s.write(append([]byte(m), byte(format)))
	s.block(blockHeader, header)
	if format >= raisedFormat {
		s.block(blockFormats, inUse.encode())
	}
	return s
}

func (s *streamWriter) write(b []byte) {
	s.sum = crc32.Update(s.sum, castagnoli, b)
	if s.err == nil && len(b) > 0 {
		_, s.err = s.w.Write(b)
	}
}

func (s *streamWriter) block(kind blockKind, body []byte) {
	s.write(binary.BigEndian.AppendUint32([]byte{byte(kind)}, uint32(len(body))))
	s.write(body)
	if s.err == nil {
		s.err = binary.Write(s.w, binary.BigEndian, s.sum)
	}
}

func (s *streamWriter) records(records iter.Seq2[Key, []byte]) {
	var body []byte
	for key, value := range records {
		body = appendChange(body, key, value)
		if len(body) >= partSize {
			s.block(blockRecords, body)
			body = body[:0]
		}
	}
	s.block(blockRecords, body)
}

func (s *streamWriter) close() error {
	s.block(blockEnd, nil)
	return s.err
}

type streamReader struct {
	r   io.Reader
	sum uint32
	buf []byte
}

// read returns bytes that are valid until the next call.
func (s *streamReader) read(n int) ([]byte, error) {
	s.buf = slices.Grow(s.buf[:0], n)[:n]
	_, err := io.ReadFull(s.r, s.buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("it is cut short")
	}
	return s.buf, err
}

func (s *streamReader) block() (blockKind, []byte, error) {
	head, err := s.read(5)
	if err != nil {
		return 0, nil, err
	}
	s.sum = crc32.Update(s.sum, castagnoli, head)
	kind := blockKind(head[0])
	size := binary.BigEndian.Uint32(head[1:])
	if size > maxBlock {
		return 0, nil, fmt.Errorf("a block of %d bytes is over the limit of %d", size, maxBlock)
	}
	b, err := s.read(int(size) + crc32.Size)
	if err != nil {
		return 0, nil, err
	}
	s.sum = crc32.Update(s.sum, castagnoli, b[:size])
	if s.sum != binary.BigEndian.Uint32(b[size:]) {
		return 0, nil, errChecksum
	}
	return kind, b[:size], nil
}

var errChecksum = errors.New("a checksum does not match")

// readStream calls visit for the header and each block after it. The body is
// valid during the call, and any changes in it have been checked.
func readStream(r io.Reader, m magic, visit func(blockKind, []byte) error) error {
	s := streamReader{r: r}
	start, err := s.read(len(m) + 1)
	if err != nil {
		return err
	}
	if magic(start[:len(m)]) != m {
		return fmt.Errorf("it does not start with %q", m)
	}
	if err := checkFormat(int(start[len(m)]), latestFormat); err != nil {
		return err
	}
	s.sum = crc32.Checksum(start, castagnoli)
	for first := true; ; first = false {
		kind, body, err := s.block()
		switch {
		case err != nil:
			return err
		case first != (kind == blockHeader):
			return unexpectedBlock(kind)
		case kind == blockEnd:
			if _, err := s.read(1); err == nil {
				return errors.New("there is more after its end")
			}
			return nil
		case kind == blockRecords || kind == blockPart:
			if err := checkChanges(body); err != nil {
				return err
			}
		}
		if err := visit(kind, body); err != nil {
			return err
		}
	}
}

func unexpectedBlock(kind blockKind) error {
	return fmt.Errorf("unexpected block %q", byte(kind))
}
