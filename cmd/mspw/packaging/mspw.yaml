# This machine's own settings, read by: mspw run --config /etc/mspw/mspw.yaml
# Each key is a flag of `mspw run`. Peers and pseudowires do not go here: see `mspw apply`.

# Required: an IPv4 address of this PE that its peers can reach.
#router-id: 198.51.100.1
#as: 65001

# What swaps labels (auto, kernel or ebpf), and a range that no other daemon here uses.
#dataplane: auto
#labels: 48576-1048575

# Metrics, health checks and a read-only status page. They have no login.
#http: 127.0.0.1:9646

# For a PE of several machines. All have the same router-id, the same join list, and the
# same key, made by `mspw cluster keygen`. A third vote beside two machines has witness: true.
#cluster-address: 192.0.2.12
#cluster-key-file: /etc/mspw/cluster.key
#join: [192.0.2.11, 192.0.2.12, 192.0.2.13]
#bootstrap-expect: 3
#floating-interface: eth0
#without-quorum: stop
