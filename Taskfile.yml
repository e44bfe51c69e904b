# Without Task installed: go tool -modfile=.ci/task.mod task NAME
version: "3"

tasks:
  build:
    desc: Build the static binary, as bin/mspw
    env:
      CGO_ENABLED: "0"
    cmd: go build -trimpath -o bin/mspw ./cmd/mspw

  package:
    desc: Build static binaries and Debian packages for amd64 and arm64, in dist
    cmd: cmd/mspw/packaging/build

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
    desc: Run the benchmarks, or those that match a pattern after -- (needs root)
    vars:
      BENCH: go test -run '^$' -timeout 0
      PATTERN: '{{.CLI_ARGS | default "."}}'
    cmds:
      - e2e/install
      - "{{.BENCH}} -bench {{.PATTERN}} -benchtime 1x ./e2e"
      - "{{.BENCH}} -bench {{.PATTERN}} -benchtime 21x ./stitch"
      - cmd: "{{.BENCH}} -bench IPBatch -benchtime 3x -tags mpls -exec {{.ROOT_DIR}}/e2e/vm ./stitch"
        if: echo BenchmarkRoutesBesideIPBatch | grep -qE {{.PATTERN}}

  soak:
    desc: Run churn and faults for 20 minutes, or LENGTH; SEED repeats a run (needs root)
    env:
      MSPW_SOAK: '{{.LENGTH | default "20m"}}'
      MSPW_SOAK_SEED: "{{.SEED | default (randInt 1 1000000000)}}"
    cmd: go test -v -count 1 -timeout 0 -run '^TestSoak$' ./e2e
