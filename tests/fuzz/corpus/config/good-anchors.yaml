%YAML 1.1
---
defaults:
  check: &check {type: HTTP, status: [200 - 299], interval: 1m30s}
  base: &base {port: "80", Forward: gue, health: *check}
x-pool: &pool [::2, 2001:db8::, {address: 10.0.2.21/32, mac: 0200.0000.0221}]
services:
  - {<<: [*base], name: a, address: 192.0.2.1, backends: *pool, vnodes: ~}
  - <<: *base
    name: !!str 'b '' c'
    address: 192.0.2.2
    algorithm: maglev
    backends: *pool
hash_key: |
  two
  lines
