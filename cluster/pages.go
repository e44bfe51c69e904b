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

// checkPages finds damage to bolt's tree and free list, which a write would spread.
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
		if !p.sound(uint64(tx.ID() % 2)) {
			return errors.New("its pages do not fit together")
		}
		for err := range tx.Check() {
			if first == nil {
				first = err
			}
		}
		return first
	})
}

// pages follows every offset in a bolt file. Bolt's own check trusts them, in a
// goroutine where a bad one kills the process.
type pages struct {
	file []byte
	size uint64
	seen map[uint64]bool
}

// The layout of bolt's format 2, in the host's byte order.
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

func (p pages) sound(metaPage uint64) bool {
	meta := p.file[metaPage*p.size:]
	free := p.take(load64(meta[metaFreeList:]))
	if free == nil {
		return false
	}
	count := load16(free[10:])
	if count == math.MaxUint16 { // the true count comes first
		count = max(load64(free[pageHeader:]), count)
	}
	return count <= uint64(len(free)-pageHeader)/8 && p.tree(p.take(load64(meta[metaRoot:])))
}

// take returns a page with its overflow, or nil if it is out of bounds or was taken before.
func (p pages) take(id uint64) []byte {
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

func (p pages) tree(page []byte) bool {
	if len(page) < pageHeader {
		return false
	}
	flags, count := load16(page[8:]), load16(page[10:])
	if flags != branchPage && flags != leafPage || pageHeader+count*pageElement > uint64(len(page)) {
		return false
	}
	check := p.leaf
	if flags == branchPage {
		check = p.branch
	}
	for i := range count {
		if !check(page[pageHeader+i*pageElement:]) {
			return false
		}
	}
	return true
}

func (p pages) branch(e []byte) bool {
	return load32(e[4:]) > 0 && load32(e)+load32(e[4:]) <= uint64(len(e)) && p.tree(p.take(load64(e[8:])))
}

func (p pages) leaf(e []byte) bool {
	start := load32(e[4:]) + load32(e[8:])
	end := start + load32(e[12:])
	switch {
	case end > uint64(len(e)) || load32(e[8:]) == 0:
		return false
	case load32(e)&bucketLeaf == 0:
		return true
	case end-start < bucketHeader:
		return false
	case load64(e[start:]) == 0:
		return p.tree(e[start+bucketHeader : end])
	}
	return p.tree(p.take(load64(e[start:])))
}
