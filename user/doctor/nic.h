/* Facts about the network devices, read and never changed. */
#pragma once

#include <limits.h>
#include <net/if.h>

#include "lib/item_set.h"
#include "net/drivers.h"
#include "net/netlink.h"

enum answer {
	ANSWER_UNKNOWN,
	ANSWER_NO,
	ANSWER_YES
};

struct nic {
	uint32_t ifindex;
	char name[IF_NAMESIZE];
	char kind[16]; /* "veth", "vlan", ...; empty for hardware */
	char driver[32];
	uint16_t type; /* ARPHRD_* */
	bool up, running;
	uint32_t mtu;
	uint32_t master;
	uint32_t link;           /* a veth's peer, or the device below */
	int link_netns;          /* the id of that one's namespace; -1: ours */
	uint8_t tunnel_protocol; /* what an ip6tnl takes; 0: any */
	uint32_t native_program, generic_program;
	bool gro, lro, strips_vlans, tx_checksums;
	/* Linux tells these from 6.3 on. */
	enum answer native_xdp, large_xdp, takes_redirects;
	struct driver_queues queues, most_queues;
	bool one_active_port; /* of a bond */
};

struct nics {
	struct item_set set; /* of struct nic */
	struct mnl_socket *socket;
};

/* Zero or negative errno. nics_free() is due either way. */
int nics_read(struct nics *nics);
void nics_free(struct nics *nics);

const struct nic *nics_find(const struct nics *nics, uint32_t ifindex);
const struct nic *nics_named(const struct nics *nics, const char *name);

bool nic_is_port_of(const struct nic *port, const struct nic *bond);

/* As driver_find_obstacle(), on the device or, for a bond, its ports. Returns the one at fault. */
const struct nic *nics_find_obstacle(const struct nics *nics, const struct nic *nic, int refusal,
				     struct driver_obstacle *out);

struct veth_peer {
	struct nic nic;
	char netns[PATH_MAX]; /* a file of its namespace; empty for ours */
};

/* False where the peer's namespace is out of this process's reach. */
bool nics_peer(const struct nics *nics, const struct nic *veth, struct veth_peer *out);

/* The value that counts of net.ipv4.conf.*.NAME: the higher of the device's and that of `all`. */
int nic_setting(const struct nic *nic, const char *name);
/* The number in a file of /proc/sys, or -1. */
int read_setting(const char *format, ...) __attribute__((format(printf, 1, 2)));
