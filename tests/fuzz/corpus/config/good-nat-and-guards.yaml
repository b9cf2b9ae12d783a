macs: ["00:00:5e:00:01:33"]
source: [10.0.9.0/24, "2001:db8:9::/64"]
nat_source: [10.0.2.100]
sync: {peers: [10.0.2.11, 10.0.2.12], port: 7000, key: a long secret}
deny: [203.0.113.0/24, "::ffff:10.0.0.1"]
deny_file: deny
status_group: monitoring
services:
  - name: web
    address: 192.0.2.10
    port: 80
    forward: fullnat
    backend_port: 8080
    proxy_protocol: true
    persistence: 10m
    persistence_prefix: {ipv4: 24, ipv6: 64}
    allow: [198.51.100.0/24]
    rate_limit: {new_flows: 50, burst: 100}
    health: {send: "PING\r\n", expect: +PONG, on_down: 30s}
    backends:
      - 10.0.2.21:8081
      - {address: 10.0.2.21, port: 8082}
      - {address: 10.0.2.29, backup: true}
