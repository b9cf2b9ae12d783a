/* `doctor` follows a packet's way and asks at each step what could lose it: the kernel, the daemon,
 * the interfaces, the routes, and at last the backends themselves, by probes. A check only reads
 * the host. It adds findings to one list, each fault with the command that mends it, and later
 * checks use what earlier ones have left in `struct doctor`. backend.h has the checks that run on a
 * backend. */
#pragma once

#include "config/config.h"
#include "doctor/findings.h"
#include "doctor/nic.h"
#include "net/routes.h"

/* An interface that balances, or that the configuration says will. */
struct ingress {
	const struct nic *nic;
	bool native;
};

struct doctor {
	struct findings findings;
	struct nics nics;
	const char *run_dir, *pin_dir;
	bool privileged;
	uint32_t cpus;

	/* On a balancer. */
	json_t *status;             /* the daemon's; NULL without one */
	struct config *config;      /* with the services that are to be checked */
	const struct config *whole; /* with all */
	struct ingress ingresses[2 * CONFIG_MAX_INTERFACES];
	size_t ingress_count;
	struct routes *routes; /* during doctor_check_paths(); else NULL */
};

/* The kernel's version, and this process's privileges. */
void doctor_check_kernel(struct doctor *doctor);
/* The pin folder, the JIT, and whether the kernel takes the balancer's program. */
void doctor_check_bpf(struct doctor *doctor);

/* Sets `status`. Sets `config` from `path`, or without one from the daemon or the usual file. */
void doctor_check_daemon(struct doctor *doctor, const char *path);
/* The files of the run folder, and the pins. */
void doctor_check_stored(struct doctor *doctor);
void doctor_check_services(struct doctor *doctor);
void doctor_check_peers(struct doctor *doctor);
/* The backends of a service in the daemon's status; NULL if it has no such service. */
json_t *doctor_running_backends(const struct doctor *doctor, const char *service);

/* Sets `ingresses`. */
void doctor_check_interfaces(struct doctor *doctor);
void doctor_check_offloads(struct doctor *doctor, const struct ingress *ingress);
void doctor_check_queues(struct doctor *doctor, const struct ingress *ingress);
/* Whether native XDP can send through a device that is not an ingress. */
void doctor_check_egress(struct doctor *doctor, const struct nic *nic);
/* For any device that frames are redirected to. */
void doctor_check_egress_queues(struct doctor *doctor, const struct nic *nic);
void doctor_check_rules(struct doctor *doctor);
void doctor_check_firewall(struct doctor *doctor);

/* Next hops and MTUs, and then those below: the probes only if they are wanted. */
void doctor_check_paths(struct doctor *doctor, bool probe);
/* Whether traffic for the service addresses and `nat_source` comes here. It works without `routes`
 * too. True if this host is a standby: another holds one of them. */
bool doctor_check_addresses(struct doctor *doctor);
void doctor_check_nat(struct doctor *doctor);
void doctor_probe(struct doctor *doctor);
void doctor_probe_sizes(struct doctor *doctor);
/* Whether backends under `nat` send their replies through this host. */
void doctor_probe_replies(struct doctor *doctor);

/* The most that is expected of a client, which is Ethernet's usual 1,500 bytes or less. */
uint32_t doctor_largest_client_packet(const struct doctor *doctor);

/* A tunnel's source as `--from` takes it: an address, or with host bits a prefix. */
const char *doctor_source_text(const struct address *first, uint8_t host_bits,
			       char text[PREFIX_TEXT_SIZE]);
#define SOURCE_TEXT(first, host_bits)                                                              \
	doctor_source_text(first, host_bits, (char[PREFIX_TEXT_SIZE]){ 0 })
