# Every key, each away from its default.
interfaces: [eth0, bond0.100]
xdp_mode: native
source: [10.0.2.11, "2001:db8:2::11"]
mtu: 9000
hash_key: a secret
max_flows: 2000000
node: lb-1
metrics: "[::1]:9465"
etcd:
  endpoints: ["https://10.0.0.1:2379", "https://10.0.0.2:2379"]
  prefix: /lb/east
  ca_file: /etc/ringlb/ca.pem
  cert_file: /etc/ringlb/lb.pem
  key_file: /etc/ringlb/lb.key
announce: {table: 100}
services:
  - name: web
    address: [192.0.2.10, "2001:db8::10"]
    port: [443, 8000-8100]
    protocol: [tcp, udp]
    forward: gue
    gue_port: 6081
    hash_on: client
    algorithm: ring
    table_size: 4099
    vnodes: 100
    tracking: never
    idle_timeout: 5m
    slow_start: 30s
    second_chance: true
    all_down: spread
    health:
      type: https
      via: forward
      port: 8443
      interval: 200ms
      timeout: 1500ms
      fall: 2
      rise: 5
      path: /healthz
      host: www.example.org
      status: [200-204, 401]
      verify: false
      ca_file: /etc/ringlb/ca.pem
      cert_file: /etc/ringlb/probe.pem
      key_file: /etc/ringlb/probe.key
    backends:
      - 10.0.2.21
      - address: "2001:db8:2::22"
        weight: 3
        state: drain
        name: web-2
        mac: "02:00:00:00:02:22"
        quic_id: c4605e
        zone: "Zürich"
  - name: dns
    address: 192.0.2.53
    port: 53
    protocol: udp
    forward: l2
    health:
      type: dns
      query: example.org
    backends:
      - 10.0.2.31
  - name: game
    address: 192.0.2.70
    port: any
    protocol: udp
    forward: ipip
    health:
      type: udp
      port: 7000
      send: "ping\u000a"
      expect: pong
    backends: []
