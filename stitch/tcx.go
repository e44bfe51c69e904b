package stitch

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/cilium/ebpf"
	bpflink "github.com/cilium/ebpf/link"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// tcx reaches the TCX programs of one network namespace. Since Linux 6.6, they run before all tc filters.
// Ours are attached without a BPF link, so that they outlive the process as a filter does.
type tcx struct {
	// The bpf system call looks for an interface in the calling thread's namespace, which need not be this one.
	namespace netns.NsHandle
}

// openTCX returns nil if the kernel has no TCX.
func openTCX(c *cleanup) (*tcx, error) {
	_, err := queryTCX(loopbackIndex)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported) {
		return nil, nil
	}
	if err != nil {
		return nil, explainBPF("list the TCX programs", err)
	}
	namespace, err := threadNamespace()
	if err != nil {
		return nil, err
	}
	c.add(func() { _ = namespace.Close() })
	return &tcx{namespace}, nil
}

func threadNamespace() (netns.NsHandle, error) {
	namespace, err := netns.GetFromPath("/proc/thread-self/ns/net")
	if err != nil {
		return namespace, fmt.Errorf("open the network namespace: %w", err)
	}
	return namespace, nil
}

// inNamespace calls f on a thread that is in our namespace.
func (t *tcx) inNamespace(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	current, err := threadNamespace()
	if err != nil {
		return err
	}
	defer func() { _ = current.Close() }()
	if current.Equal(t.namespace) {
		return f()
	}
	if err := netns.Set(t.namespace); err != nil {
		return fmt.Errorf("enter the data plane's network namespace: %w", err)
	}
	result := f()
	if err := netns.Set(current); err != nil {
		runtime.LockOSThread() // No other goroutine may run on a thread that is in the wrong namespace.
		return fmt.Errorf("leave the data plane's network namespace: %w", err)
	}
	return result
}

// queryTCX returns an interface's ingress programs, in the order in which they run.
func queryTCX(index int) ([]ebpf.ProgramID, error) {
	const retries = 3
	query := bpflink.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress}
	result, err := bpflink.QueryPrograms(query)
	// The library first counts the programs and then lists them. That fails if one is added in between.
	for try := 0; errors.Is(err, unix.ENOSPC) && try < retries; try++ {
		result, err = bpflink.QueryPrograms(query)
	}
	if errors.Is(err, unix.ENODEV) {
		return nil, nil // The interface has just been deleted.
	}
	if err != nil {
		return nil, err
	}
	var ids []ebpf.ProgramID
	for _, program := range result.Programs {
		ids = append(ids, program.ID)
	}
	return ids, nil
}

// list returns an interface's ingress programs, in the order in which they run.
func (t *tcx) list(index int) ([]classifier, error) {
	var ids []ebpf.ProgramID
	err := t.inNamespace(func() (err error) {
		ids, err = queryTCX(index)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list the TCX programs: %w", err)
	}
	var programs []classifier
	for _, id := range ids {
		info, err := programInfo(id)
		if errors.Is(err, os.ErrNotExist) {
			continue // The program has just been detached.
		}
		if err != nil {
			return nil, explainBPF("identify a TCX program", err)
		}
		programs = append(programs, classifier{filterPlace: filterPlace{protocol: unix.ETH_P_ALL}, kind: kindTCX, name: info.Name, program: id})
	}
	return programs, nil
}

func programInfo(id ebpf.ProgramID) (*ebpf.ProgramInfo, error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, err
	}
	defer func() { _ = program.Close() }()
	return program.Info()
}

// attachFirst puts a program before all the others of an interface.
func (t *tcx) attachFirst(index int, program *ebpf.Program) error {
	return t.attach(index, program, bpflink.Head())
}

// replace puts a program in the place of another, between two packets.
func (t *tcx) replace(index int, old ebpf.ProgramID, program *ebpf.Program) error {
	replaced, err := ebpf.NewProgramFromID(old)
	if err != nil {
		return fmt.Errorf("open a TCX program: %w", err)
	}
	defer func() { _ = replaced.Close() }()
	return t.attach(index, program, bpflink.ReplaceProgram(replaced))
}

func (t *tcx) attach(index int, program *ebpf.Program, at bpflink.Anchor) error {
	return t.inNamespace(func() error {
		return bpflink.RawAttachProgram(bpflink.RawAttachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: at})
	})
}

func (t *tcx) detach(index int, id ebpf.ProgramID) error {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return fmt.Errorf("open a TCX program: %w", err)
	}
	defer func() { _ = program.Close() }()
	return t.inNamespace(func() error {
		return bpflink.RawDetachProgram(bpflink.RawDetachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXIngress})
	})
}
