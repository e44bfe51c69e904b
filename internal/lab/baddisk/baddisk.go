// Package baddisk gives a PE of a lab a disk that can fill up or hang.
package baddisk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
)

// Disk is a small disk under one daemon, which can be filled or made to hang.
type Disk struct {
	lab  *lab.Lab
	root string

	mu      sync.Mutex
	changed sync.Cond
	stalled bool
	allowed int  // syncs that may still pass, though stalled
	hanging bool // a sync is hanging
}

// New moves the PE's data directory to a new disk of 64 MiB. Call it before the first start.
func New(pe *lab.PE) *Disk {
	l := pe.Lab()
	l.T().Helper()
	mount, err := mountTmpfs("64m")
	l.Must(err)
	d := &Disk{lab: l, root: fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), mount)}
	d.changed.L = &d.mu
	pe.DataDir = filepath.Join(d.root, "data")

	// A seccomp filter belongs to a thread and passes to its children, so one thread
	// starts the daemon each time. That thread never exits, because its children would be killed with it.
	calls := make(chan func())
	go func() {
		runtime.LockOSThread()
		for call := range calls {
			call()
		}
	}()
	pe.Process.OnThread = func(f func() error) error {
		result := make(chan error)
		calls <- func() { result <- f() }
		return <-result
	}
	var listener int
	l.Must(pe.Process.OnThread(func() (err error) {
		listener, err = interceptSyncs()
		return err
	}))
	stop := make(chan struct{})
	var server sync.WaitGroup
	server.Go(func() { d.serve(listener, stop) })
	l.T().Cleanup(func() {
		close(stop)
		d.Resume()
		server.Wait()
		unix.Close(listener)
		unix.Close(mount)
	})
	return d
}

// mountTmpfs returns a mount that is attached nowhere, and so ends with this process.
func mountTmpfs(size string) (int, error) {
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, fmt.Errorf("make a tmpfs: %w", err)
	}
	defer unix.Close(fs)
	if err := errors.Join(unix.FsconfigSetString(fs, "size", size), unix.FsconfigCreate(fs)); err != nil {
		return 0, fmt.Errorf("make a tmpfs: %w", err)
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
}

// interceptSyncs makes each fdatasync of the calling thread's children wait for an answer on the descriptor returned.
func interceptSyncs() (int, error) {
	code := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the system call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FDATASYNC, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	// Without the second flag, each of Go's preemption signals would make a hanging sync count again.
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	program := unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return 0, fmt.Errorf("install a seccomp filter: %w", errno)
	}
	return int(fd), nil
}

// serve answers each intercepted sync, until stop is closed.
func (d *Disk) serve(listener int, stop <-chan struct{}) {
	ioctl := func(request uintptr, arg unsafe.Pointer) bool {
		for {
			_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(listener), request, uintptr(arg))
			if errno != unix.EINTR {
				return errno == 0 // The call fails if the daemon was killed meanwhile.
			}
		}
	}
	for {
		select {
		case <-stop:
			return
		default:
		}
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}, 50)
		if ready <= 0 {
			continue
		}
		var request struct { // struct seccomp_notif
			id uint64
			_  [72]byte
		}
		received := ioctl(unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&request))
		if !received {
			continue
		}
		d.admit()
		response := struct { // struct seccomp_notif_resp
			id    uint64
			_     [12]byte
			flags uint32
		}{id: request.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
		ioctl(unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&response))
	}
}

// admit returns once one more sync may pass.
func (d *Disk) admit() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for d.stalled && d.allowed == 0 {
		d.hanging = true
		d.changed.Wait()
	}
	d.allowed = max(d.allowed-1, 0)
	d.hanging = false
}

// Stall lets the given number of syncs pass, and makes the next one hang. A bbolt
// commit has two: one after its data pages, and one after its meta page.
func (d *Disk) Stall(after int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stalled = true
	d.allowed = after
}

// WaitHanging waits until a sync hangs.
func (d *Disk) WaitHanging() {
	d.lab.T().Helper()
	d.lab.Wait("a sync to hang", func() error {
		d.mu.Lock()
		defer d.mu.Unlock()
		if !d.hanging {
			return fmt.Errorf("%d more may pass", d.allowed)
		}
		return nil
	})
}

// Resume undoes Stall.
func (d *Disk) Resume() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stalled = false
	d.hanging = false
	d.changed.Broadcast()
}

func (d *Disk) filler() string { return filepath.Join(d.root, "filler") }

// Fill takes all the free space.
func (d *Disk) Fill() {
	d.lab.T().Helper()
	if err := os.WriteFile(d.filler(), make([]byte, 64<<20+1), 0o600); !errors.Is(err, syscall.ENOSPC) {
		d.lab.T().Fatalf("fill the disk: %v", err)
	}
}

// Free undoes Fill.
func (d *Disk) Free() {
	d.lab.T().Helper()
	d.lab.Must(os.Remove(d.filler()))
}
