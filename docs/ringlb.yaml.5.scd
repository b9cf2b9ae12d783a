ringlb.yaml(5)

# NAME

ringlb.yaml - configuration of the ringlb load balancer

# SYNOPSIS

_/etc/ringlb/ringlb.yaml_

# DESCRIPTION

The file is YAML or JSON, in UTF-8, UTF-16 or UTF-32. *ringlb check* validates
it and *ringlb reload* applies it; a rejected file changes nothing.

Keys and keywords may be in any letter case. A lone value is a list of one.
Durations have a unit: _200ms_, _1.5s_, _15m_, _1h30m_, _7d_. Anchors and merge
keys work, and top-level keys that start with _x-_ are free to hold them. Any
other unknown key is refused. Defaults are given below in parentheses.

# TOP LEVEL

*services*
	A list of services. Required unless *etcd* is set.

*interfaces* (none)
	Up to 64 interfaces that *ringlb run* attaches to.

*xdp_mode* (auto)
	_native_, _generic_, or _auto_: native, with a fall-back to generic.

*source* (from the route)
	The tunnels' source: one IPv4 address, one IPv6 address, or both.

*mtu* (from the route)
	The MTU towards the backends, 576 to 65535.

*hash_key* (a fixed, public key)
	Text that keys the hash of flows. Keep it secret, and the same on every
	balancer of a fleet. Changing it moves every flow.

*max_flows* (1000000)
	Established flows that the flow table holds, up to 64000000.

*node* (host name and first address)
	This balancer's name in a fleet.

*metrics* (off)
	Address and port for Prometheus, such as _127.0.0.1:9465_.

*etcd* (off)
	A mapping: *endpoints*, up to 16 URLs; *prefix* (/ringlb); and for TLS
	*ca_file*, *cert_file* and *key_file*.

*announce* (off)
	A mapping: *table*, the routing table that gets a route to each working
	service address.

# SERVICES

A service needs *name*, *address*, *port* and *backends*. No two services may
take the same address, protocol and port.

*name*
	Unique. Names the service in commands and metrics.

*address*
	One or more IPv4 or IPv6 addresses.

*port*
	A port, a range such as _8000-8100_, a list of those, or _any_.

*backends*
	A list of backends, which may be empty.

*protocol* (tcp)
	_tcp_, _udp_ or _[tcp, udp]_.

*forward* (ipip)
	_ipip_, _gue_, or _l2_ for backends on the same link.

*gue_port* (6080)
	The UDP port that _gue_ sends to.

*hash_on* (flow)
	_flow_, or _client_ for the source address alone.

*algorithm* (balanced)
	_balanced_, _ring_, _maglev_, _rendezvous_, _jump_ or _modulo_.

*table_size* (65537)
	Slots, from the number of backends to 2097152. A prime for _maglev_.

*vnodes* (every position for balanced, 200 for ring)
	A backend's points on the ring.

*tracking* (on_change for TCP, always for UDP)
	When flows are recorded: _always_, _never_, or _on_change_, only in
	slots whose backend has changed.

*idle_timeout* (15m for TCP, 30s for UDP)
	How long a silent flow keeps its backend, 1s to 7d.

*slow_start* (0s)
	The time over which a backend that comes up grows to its full share.

*second_chance* (false)
	Lets a backend hand on a packet of a connection that it does not have.
	Needs _gue_ and *ringlb agent*.

*all_down* (drop)
	With no healthy backend: _drop_ packets, or _spread_ them as if all were
	healthy.

*health* (off)
	A health check. Without one, every backend counts as up.

# BACKENDS

A backend is an address, or a mapping of these keys.

*address*
	IPv4 or IPv6, without a port. Names are not looked up.

*weight* (1)
	0 to 65535. Only ratios matter; 0 takes no new flows.

*state* (enabled)
	_drain_ takes no new flows and keeps the old ones.

*name* (the address)
	Its identity on the ring.

*mac* (resolved)
	Its link address, for _l2_.

*quic_id* (none)
	Its QUIC-LB server id: 1 to 15 bytes in hexadecimal.

*zone* (none)
	A rack or site, for *ringlb lookup --replicas*.

# HEALTH CHECKS

*type* (tcp)
	_tcp_, _http_, _https_, _dns_, _udp_, _ping_ or _none_.

*via* (direct)
	_direct_: to the backend's address. _forward_: to the service address,
	as clients go.

*port* (the service's lowest)
	The port to probe.

*interval* (1s), *timeout* (1s)
	The time between probes, and for one probe; 10ms to 1d.

*fall* (3), *rise* (2)
	Failures in a row that take a backend down, and successes that bring it
	back.

*path* (/), *host* (the address probed), *status* (200-399)
	For http and https: what to request, from whom, and the codes that pass.

*verify* (true), *ca_file*, *cert_file*, *key_file*
	For https: whether to check the certificate, the authorities to trust,
	and a client certificate with its key.

*query* (.)
	For dns: the name to ask for.

*send*, *expect*
	For udp: the text to send, and text that a reply must hold.

# LIMITS

A file has at most 32 MiB, 32 levels of nesting, and 4000000 keys and values
with its aliases expanded. It names at most 4096 services, 65536 service
addresses, 10000 backends in a service and 500000 in all. The tables may take
512 MB in the kernel. A file past these or another limit is refused with a
message that names the limit.

# EXAMPLE

```
interfaces: [eth0]
services:
  - name: web
    address: [192.0.2.10, "2001:db8::10"]
    port: [80, 443]
    health: {type: http, path: /healthz}
    backends:
      - 10.0.2.21
      - {address: 10.0.2.22, weight: 2}
```

# SEE ALSO

*ringlb*(8)
