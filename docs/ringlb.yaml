# An example configuration; ringlb.yaml(5) describes every key.
# Validate with `ringlb check`, and apply with `ringlb reload`.

interfaces: [eth0]              # where the clients' packets arrive
#hash_key: a secret             # the same on every balancer of a fleet
#metrics: 127.0.0.1:9465        # the status page, and Prometheus at /metrics

services:
  - name: web
    address: [192.0.2.10, "2001:db8::10"]
    port: [80, 443]
    forward: ipip               # or gue, or l2 for backends on the same link
    health:
      type: http
      port: 80
      path: /healthz
      via: forward              # probe the way that clients go
      on_down: keep             # a failed check resets no open connection
    backends:
      - 10.0.2.21
      - 10.0.2.22
      - address: 10.0.2.23
        weight: 2

  - name: dns
    address: 192.0.2.53
    port: 53
    protocol: [tcp, udp]
    health:
      type: dns
      query: example.org
      via: forward
    backends: [10.0.2.31, 10.0.2.32]

  - name: app
    address: 192.0.2.11
    port: 80
    forward: fullnat            # needs nothing on the backends
    health:
      type: tcp
    backends:
      - 10.0.2.41:8080
      - 10.0.2.41:8081
      - {address: 10.0.2.49, port: 8080, backup: true}
