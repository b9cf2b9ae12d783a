# Prometheus alert rules for balancers that are scraped under the job name "ringlb".
groups:
  - name: ringlb
    rules:
      - alert: RinglbDaemonDown
        expr: up{job="ringlb"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; if it still forwards, it checks no backend"

      - alert: RinglbNotAttached
        expr: ringlb_interfaces == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} balances on no interface; run `ringlb doctor`"

      - alert: RinglbLinkDown
        expr: ringlb_interface_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} has no link"

      - alert: RinglbServiceDown
        expr: ringlb_service_active_backends == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} has no backend for new flows on {{ $labels.instance }}"

      - alert: RinglbNoHealthyBackend
        expr: ringlb_service_healthy_backends == 0 and ringlb_service_active_backends > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every check of {{ $labels.service }} fails, and {{ $labels.instance }} spreads its flows blindly"

      - alert: RinglbBackendDown
        expr: ringlb_backend_up == 0 unless ringlb_backend_draining == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of {{ $labels.service }} is down; `ringlb status` says why"

      - alert: RinglbDropping
        expr: >-
          rate(ringlb_service_drops_total[5m])
          > 0.01 * (rate(ringlb_service_drops_total[5m]) + rate(ringlb_service_packets_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} loses over 1% of its packets; run `ringlb trace --drops`"

      - alert: RinglbFlowTableFilling
        expr: ringlb_flows > 0.9 * ringlb_max_flows
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The flow table of {{ $labels.instance }} is over 90% full; raise max_flows"

      - alert: RinglbFlowTableOverloaded
        expr: ringlb_flow_table_overloaded == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets more flows than it can record; unless this is a flood, raise max_flows"

      - alert: RinglbNatPortsRunningOut
        expr: ringlb_backend_nat_ports_used > 0.8 * ringlb_backend_nat_ports
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 80% of the ports towards {{ $labels.backend }} are in use; add an address to nat_source"

      - alert: RinglbNatRefusing
        expr: rate(ringlb_drops_total{reason=~"nat_no_port|nat_table_full"}[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses connections ({{ $labels.reason }}); add to nat_source, or raise max_flows"

      - alert: RinglbReloadFailed
        expr: ringlb_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its file; run `ringlb check`"

      - alert: RinglbEtcdUnreachable
        expr: ringlb_etcd_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd, and keeps its last membership"

      - alert: RinglbPeerDown
        expr: ringlb_sync_peer_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its peer {{ $labels.peer }}; `ringlb status` says why"

      - alert: RinglbPeerBehind
        expr: ringlb_sync_peer_in_sync == 0 and ringlb_sync_peer_connected == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} does not keep up with {{ $labels.instance }}, so a fail-over may break connections"

      - alert: RinglbPeerDiffers
        expr: ringlb_sync_peer_differs == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The files of {{ $labels.instance }} and {{ $labels.peer }} differ in {{ $labels.what }}"
