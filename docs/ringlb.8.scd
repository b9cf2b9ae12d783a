ringlb(8)

# NAME

ringlb - layer-4 load balancer with XDP and consistent hashing

# SYNOPSIS

*ringlb* _COMMAND_ [_OPTION_]... [_OPERAND_]...

*ringlb* *--help* | *--version*

# DESCRIPTION

*ringlb* spreads the TCP and UDP flows of a service address over backends, by NAT,
or for direct return by MAC address, IP in IP or GUE. It needs Linux 6.1
or later.

An XDP program forwards the packets. The daemon, *ringlb run*, keeps that program's
tables in step with the configuration, the health checks and etcd. Forwarding goes
on after the daemon ends, until *ringlb detach*.

*check*, *table*, *lookup*, *plan*, *compare* and *import* work on files and need no
privilege. The other commands are for root; those that only read are also for
the members of *status_group*.

# OPTIONS

Every command takes these.

*--run-dir* _DIR_
	The folder of the control socket, the lock and runtime changes.

*--pin-dir* _DIR_
	The folder of pinned links and maps, on a BPF file system. Instances with
	different folders do not meet.

*-h*, *--help*
	Describe the command.

# COMMANDS

; COMMANDS

# SIGNALS

*SIGHUP* makes the daemon read its file again. *SIGTERM* and *SIGINT* end it, and
leave the XDP program forwarding.

# ENVIRONMENT

*RINGLB_RUN_DIR*, *RINGLB_PIN_DIR*
	The defaults of *--run-dir* and *--pin-dir*.

*RINGLB_DEBUG*
	If set, the BPF loader's messages are printed.

*NO_COLOR*
	If set, *doctor* and *top* use no colour.

# FILES

_/etc/ringlb/ringlb.yaml_
	The configuration; see *ringlb.yaml*(5).

_/etc/ringlb/agent.yaml_
	On a backend, what *ringlb agent setup* reads.

_/run/ringlb_, _/sys/fs/bpf/ringlb_
	The usual run and pin folders.

_/usr/share/doc/ringlb_
	The manual by topic, and examples.

# EXIT STATUS

0 for success, 1 for a failure, 2 for wrong usage.

# EXAMPLES

Start a balancer, and check the way to every backend:

```
cp /usr/share/doc/ringlb/examples/ringlb.yaml /etc/ringlb/
editor /etc/ringlb/ringlb.yaml
systemctl enable --now ringlb
ringlb doctor
```

Take a backend out of service, and keep its connections:

```
ringlb backend drain web 10.0.2.21
```

See what becomes of one client's packets:

```
ringlb trace --client 198.51.100.7
```

# SEE ALSO

*ringlb.yaml*(5), *ethtool*(8), *ip-link*(8)
