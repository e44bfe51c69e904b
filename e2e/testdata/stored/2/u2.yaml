peers:
  - address: 198.51.100.2
    as: 65001
    bfd: 300ms
routes:
  - to: 198.51.100.1/32
    via: [198.51.100.2]
  - to: "65001:198.51.100.1/32"
    via: [198.51.100.2]
pseudowires:
  - name: aii
    interface: ce2
    vlan: 4
    signaling: aii
    saii: "65002:198.51.100.3:4"
    taii: "65001:198.51.100.1:4"
    bandwidth: 20M
  - name: aii-switched
    interface: ce2
    vlan: 5
    signaling: aii
    remote: 198.51.100.2
    saii: end3
    taii: end1
  - name: ms-pw
    interface: ce2
    vlan: 1
    remote: 198.51.100.1
    id: 1
    bandwidth: 10M
  - name: ms-pw-129
    interface: ce2
    vlan: 2
    saii: "65002:198.51.100.3:2"
    taii: "65001:198.51.100.1:2"
  - name: pwid
    interface: ce2
    vlan: 3
    signaling: pwid
    remote: 198.51.100.2
    id: 303
    vccv-bfd: 1s
  - name: static
    interface: ce2
    vlan: 6
    signaling: static
    remote: 198.51.100.2
    local-label: 103
    remote-label: 203
