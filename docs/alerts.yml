# Example Prometheus alert rules for mspw. monitoring.md describes the metrics.
# They expect every member to be scraped, in a job called mspw.
#
# Only the leader reports a PE's series, so they move to another instance at a takeover.
# The rules aggregate by router_id, which keeps an alert's identity and its timer.
groups:
  - name: mspw-pseudowires
    rules:
      - alert: MspwPseudowiresDown
        expr: max by (router_id, cause) (mspw_pseudowires_down) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} pseudowires are down at {{ $labels.router_id }}: {{ $labels.cause }}"
          description: "'mspw pw list --state down' says why, and where."
      - alert: MspwPseudowiresUnprotected
        expr: max by (router_id) (mspw_pseudowires_unprotected) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} pseudowires at {{ $labels.router_id }} have no backup"
          description: "'mspw pw show NAME' says why the backup was lost."
      - alert: MspwPseudowiresAllStandby
        expr: max by (router_id) (mspw_pseudowires_all_standby) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} pseudowires at {{ $labels.router_id }} carry nothing, because every far end is on standby"
          description: "'mspw pw list --state standby' names them."
      - alert: MspwPseudowiresUnconfirmed
        expr: max by (router_id) (mspw_pseudowires_unconfirmed) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} pseudowires at {{ $labels.router_id }} use a path that has lost an LDP session, and may carry nothing"
      - alert: MspwPathMTUTooSmall
        expr: max by (router_id) (mspw_pseudowires_small_mtu) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} pseudowires at {{ $labels.router_id }} lose their largest frames"
          description: "'mspw pw list' says which hop is too small, and what fits."
      - alert: MspwPeerFragments
        expr: max by (router_id) (mspw_pseudowires_peer_fragments) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} pseudowires at {{ $labels.router_id }} lose large frames, which arrive in fragments"
          description: "'mspw pw list' names them. Raise the MTU of the peer's tunnel, or lower the customer's."
      - alert: MspwSwitchesDown
        expr: max by (router_id, cause) (mspw_switches_down) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} cross-connects are down at {{ $labels.router_id }}: {{ $labels.cause }}"
      # This one needs a job that scrapes /metrics/pseudowires.
      - alert: MspwPseudowireDown
        expr: max by (router_id, name) (mspw_pseudowire_fault) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Pseudowire {{ $labels.name }} is down at {{ $labels.router_id }}"

  - name: mspw-peers
    rules:
      - alert: MspwPeerDown
        expr: max by (router_id, peer) (mspw_peer_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router_id }} has lost its peer {{ $labels.peer }}"
          description: "'mspw peer show {{ $labels.peer }}' says why."
      - alert: MspwEchoFailed
        expr: max by (router_id, peer) (mspw_peer_echo_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Labelled packets do not cross between {{ $labels.router_id }} and {{ $labels.peer }}"
          description: "If the LDP session is up, look for a broken LSP in either direction."
      - alert: MspwSessionFlapping
        expr: sum by (router_id, peer) (increase(mspw_ldp_session_flaps_total[15m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "The LDP session between {{ $labels.router_id }} and {{ $labels.peer }} keeps ending"
      - alert: MspwBandwidthNearlyReserved
        expr: max by (router_id, peer) (mspw_peer_reserved_bytes_per_second / mspw_peer_capacity_bytes_per_second) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the bandwidth from {{ $labels.router_id }} to {{ $labels.peer }} is reserved"
      - alert: MspwLabelsNearlyUsed
        expr: max by (router_id) (mspw_labels_used / mspw_labels_capacity) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the labels at {{ $labels.router_id }} are in use"

  - name: mspw-members
    rules:
      - alert: MspwDaemonDown
        expr: up{job="mspw"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon on {{ $labels.instance }} does not answer"
      - alert: MspwNoLeader
        expr: max by (router_id) (mspw_cluster_has_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router_id }} has no leader, so it signals nothing, and forwards only with --without-quorum forward"
      - alert: MspwMemberDown
        expr: max by (router_id, member) (mspw_cluster_member_alive) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The leader of {{ $labels.router_id }} has lost contact with the member {{ $labels.member }}"
      - alert: MspwMemberNotReady
        expr: mspw_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready: /readyz says why"
      - alert: MspwScrapeIncomplete
        expr: mspw_scrape_error == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The leader {{ $labels.instance }} cannot report on {{ $labels.router_id }}, so its other alerts cannot fire"
      - alert: MspwMemberCannotReachPeer
        expr: mspw_dataplane_tunnel_up == 0 and on (router_id, peer) mspw_peer_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no tunnel to {{ $labels.peer }}, and would lose it after a takeover"
      - alert: MspwMemberUnfit
        expr: max by (router_id) (mspw_cluster_member_faults) > min by (router_id) (mspw_cluster_member_faults)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A member of {{ $labels.router_id }} lacks tunnels or customer ports that another has: see mspw cluster members"
      - alert: MspwMemberSettingsDiffer
        expr: max by (router_id) (mspw_cluster_settings_differences) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The members of {{ $labels.router_id }} have different settings: mspw status names them"
      - alert: MspwKernelRefusesEntries
        expr: mspw_dataplane_failed_entries > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The kernel on {{ $labels.instance }} refuses {{ $value }} label entries"
      - alert: MspwPacketsDropped
        expr: rate(mspw_dataplane_dropped_packets_total{reason=~"too_big|spoofed_label|unknown_label|rewrite_failed"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops {{ $value | humanize }} packets a second: {{ $labels.reason }}"
