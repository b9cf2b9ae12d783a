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

	/* On a balancer. */
	json_t *status; /* the daemon's; NULL without one */
	struct config *config;
	struct ingress ingresses[2 * CONFIG_MAX_INTERFACES];
	size_t ingress_count;
};

/* The kernel's version, and this process's privileges. */
void doctor_check_kernel(struct doctor *doctor);
/* The pin folder, the JIT, and whether the kernel takes the balancer's program. */
void doctor_check_bpf(struct doctor *doctor);

/* Sets `status`. Sets `config` from `path`, or without one from the daemon or the usual file. */
void doctor_check_daemon(struct doctor *doctor, const char *path);
void doctor_check_services(struct doctor *doctor);

/* Sets `ingresses`. */
void doctor_check_interfaces(struct doctor *doctor);
void doctor_check_offloads(struct doctor *doctor, const struct ingress *ingress);
/* Whether native XDP can send through a device that is not an ingress. */
void doctor_check_egress(struct doctor *doctor, const struct nic *nic);

/* Next hops and MTUs, and then the probes if they are wanted. */
void doctor_check_paths(struct doctor *doctor, bool probe);
void doctor_probe(struct doctor *doctor, const struct routes *routes);
