peers:
  - address: 198.51.100.2
    as: 65001
    bfd: 300ms
    echo: 500ms
routes:
  - to: 198.51.100.3/32
    via: [198.51.100.2]
  - to: "65002:198.51.100.3/32"
    via: [198.51.100.2]
pseudowires:
  - name: aii
    interface: ce1
    vlan: 4
    signaling: aii
    saii: "65001:198.51.100.1:4"
    taii: "65002:198.51.100.3:4"
    bandwidth: 20M
  - name: aii-switched
    interface: ce1
    vlan: 5
    signaling: aii
    remote: 198.51.100.2
    saii: end1
    taii: end3
  - name: ms-pw
    interface: ce1
    vlan: 1
    remote: 198.51.100.3
    id: 1
    bandwidth: 10M
  - name: ms-pw-129
    interface: ce1
    vlan: 2
    saii: "65001:198.51.100.1:2"
    taii: "65002:198.51.100.3:2"
  - name: pwid
    interface: ce1
    vlan: 3
    signaling: pwid
    remote: 198.51.100.2
    id: 103
  - name: static
    interface: ce1
    vlan: 6
    signaling: static
    remote: 198.51.100.2
    local-label: 101
    remote-label: 201
