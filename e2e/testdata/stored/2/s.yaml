peers:
  - address: 198.51.100.1
    as: 65001
    bandwidth: 1G
    bfd: 300ms
  - address: 198.51.100.3
    as: 65002
    bandwidth: 1G
    bfd: 300ms
routes:
  - to: "65001:198.51.100.1/32"
    via: [198.51.100.1]
  - to: "65002:198.51.100.3/32"
    via: [198.51.100.3]
switches:
  - name: aii-switched
    segments: ["198.51.100.1/saii=end3/taii=end1", "198.51.100.3/saii=end1/taii=end3"]
  - name: pwid
    segments: ["198.51.100.1:103", "198.51.100.3:303"]
  - name: static
    segments: ["198.51.100.1/local-label=201/remote-label=101", "198.51.100.3/local-label=203/remote-label=103"]
