# site.yaml without the backend 10.0.2.23.
services:
  - name: web
    address: [192.0.2.10, "2001:db8:ffff::10"]
    port: 80-85
    backends: [10.0.2.21, 10.0.2.22]
  - name: echo
    address: [192.0.2.10, "2001:db8:ffff::10"]
    port: 7
    protocol: udp
    backends: [10.0.2.21, 10.0.2.22]
