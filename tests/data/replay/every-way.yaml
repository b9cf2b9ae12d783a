# The traffic of site.pcap.gz, spread over every way of forwarding.
mtu: 8500
services:
  - &web
    name: ipip
    address: [192.0.2.10, "2001:db8:ffff::10"]
    port: 80
    table_size: 251
    backends: [10.0.2.21, 10.0.2.22, 10.0.2.23]
  - &web6
    <<: *web
    name: ipip6
    port: 81
    backends: ["2001:db8:2::21", "2001:db8:2::22", "2001:db8:2::23"]
  - {<<: *web, name: gue, port: 82, forward: gue}
  - {<<: *web6, name: gue6, port: 83, forward: gue, second_chance: true}
  - {<<: *web, name: second-chance, port: 84, forward: gue, second_chance: true}
  - {<<: *web, name: l2, port: 85, forward: l2}
  - {<<: *web, name: echo, port: 7, protocol: udp}
  - {<<: *web, name: closed, port: 22, backends: []}
