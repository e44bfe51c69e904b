# Without Task installed: go tool -modfile=.ci/task.mod task NAME
version: "3"

tasks:
  build:
    desc: Build the static binary, as bin/mspw
    env:
      CGO_ENABLED: "0"
    cmd: go build -trimpath -o bin/mspw ./cmd/mspw

  generate:
    desc: Compile the eBPF object and whatever else is generated (needs clang, llvm and libbpf-dev)
    cmd: go generate ./...

  lint:
    desc: Run go vet and golangci-lint
    cmds:
      - go vet -tags mpls ./...
      - go tool -modfile=.ci/golangci-lint.mod golangci-lint run ./...

  test:
    desc: Run every test, or the stages named after -- (unit, host, vm)
    cmd: e2e/run {{.CLI_ARGS}}

  bench:
    desc: Run the benchmarks of real daemons, or those that match a pattern after -- (needs root)
    cmd: go test -run '^$' -bench {{.CLI_ARGS | default "."}} -benchtime 1x -timeout 0 ./e2e
