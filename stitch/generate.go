package stitch

// The object is committed, so that building needs only Go. Generating it needs clang, llvm and libbpf-dev.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type limit -type marker -type flag -type role -type port_flag -type drop -type probe -type hop -type path -type attachment -type traffic bpf bpf/programs.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
