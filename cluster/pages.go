package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
)

// checkPages finds damage to bbolt's tree and free list, which a write would spread.
func checkPages(path string) (err error) {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() == 0 {
		return errors.New("it is empty")
	}
	file, err := syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, syscall.Munmap(file)) }()

	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return db.View(func(tx *bbolt.Tx) (first error) {
		if tx.Size() > info.Size() {
			return fmt.Errorf("it has %d bytes of %d", info.Size(), tx.Size())
		}
		p := pages{file[:tx.Size():tx.Size()], uint64(db.Info().PageSize), make(map[uint64]bool)}
		if !p.valid(uint64(tx.ID() % 2)) {
			return errors.New("a page is out of bounds, malformed or used twice")
		}
		for err := range tx.Check() {
			if first == nil {
				first = err
			}
		}
		return first
	})
}

// pages checks every offset in a bbolt file. bbolt's own check follows them
// unchecked, and in a goroutine of its own, where a bad one would kill the process.
type pages struct {
	file []byte
	size uint64
	seen map[uint64]bool
}

// The layout of bbolt's format 2, in the host's byte order.
const (
	pageHeader   = 16 // ID:64, flags:16, count:16, overflow pages:32
	pageElement  = 16 // in a branch offset:32, key size:32, page:64; in a leaf flags:32, offset:32, key size:32, value size:32
	bucketHeader = 16 // root page:64, sequence:64; with no root page, a leaf follows
	metaRoot     = 32
	metaFreeList = 48

	branchPage = 1
	leafPage   = 2
	bucketLeaf = 1
)

func load16(b []byte) uint64 { return uint64(binary.NativeEndian.Uint16(b)) }
func load32(b []byte) uint64 { return uint64(binary.NativeEndian.Uint32(b)) }
func load64(b []byte) uint64 { return binary.NativeEndian.Uint64(b) }

func (p pages) valid(metaPage uint64) bool {
	meta := p.file[metaPage*p.size:]
	free := p.visit(load64(meta[metaFreeList:]))
	if free == nil {
		return false
	}
	count := load16(free[10:])
	if count == math.MaxUint16 { // the true count comes first
		count = max(load64(free[pageHeader:]), count)
	}
	if count > uint64(len(free)-pageHeader)/8 {
		return false
	}
	return p.validTree(p.visit(load64(meta[metaRoot:])))
}

// visit returns a page with its overflow, or nil if it is out of bounds or was visited before.
func (p pages) visit(id uint64) []byte {
	if id >= uint64(len(p.file))/p.size || p.seen[id] {
		return nil
	}
	p.seen[id] = true
	page := p.file[id*p.size:]
	if size := (1 + load32(page[12:])) * p.size; size <= uint64(len(page)) {
		return page[:size]
	}
	return nil
}

func (p pages) validTree(page []byte) bool {
	if len(page) < pageHeader {
		return false
	}
	flags := load16(page[8:])
	count := load16(page[10:])
	if flags != branchPage && flags != leafPage || pageHeader+count*pageElement > uint64(len(page)) {
		return false
	}
	check := p.validLeaf
	if flags == branchPage {
		check = p.validBranch
	}
	for i := range count {
		if !check(page[pageHeader+i*pageElement:]) {
			return false
		}
	}
	return true
}

func (p pages) validBranch(e []byte) bool {
	keyOffset := load32(e)
	keySize := load32(e[4:])
	if keySize == 0 || keyOffset+keySize > uint64(len(e)) {
		return false
	}
	return p.validTree(p.visit(load64(e[8:])))
}

func (p pages) validLeaf(e []byte) bool {
	keySize := load32(e[8:])
	start := load32(e[4:]) + keySize // of the value
	end := start + load32(e[12:])
	switch {
	case end > uint64(len(e)) || keySize == 0:
		return false
	case load32(e)&bucketLeaf == 0:
		return true
	case end-start < bucketHeader:
		return false
	case load64(e[start:]) == 0:
		return p.validTree(e[start+bucketHeader : end])
	}
	return p.validTree(p.visit(load64(e[start:])))
}
