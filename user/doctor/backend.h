/* The checks of `doctor --backend`. */
#pragma once

#include <ifaddrs.h>

#include "doctor/checks.h"

/* Traffic that this backend should take. What is zero is unknown, and is guessed or not checked. */
struct expected_service {
	struct address address; /* the service's; under NAT this host's own */
	enum config_forward forward;
	uint16_t gue_port;
	bool second_chance;
	const struct config_range *ports;
	size_t port_count;
	bool protocols[PROTOCOL_COUNT];
	struct address balancer;    /* a source of tunnels, or the gateway under NAT */
	uint8_t balancer_host_bits; /* where `source` is a prefix, its low bits that vary */
	struct address client;      /* by default one behind the default route */
	int outer_family;           /* of the tunnel */
	const struct nic *nic;      /* where the traffic arrives */
	uint32_t mtu;               /* what the balancers take the path to allow */
};

struct backend_host {
	struct doctor *doctor;
	struct ifaddrs *addresses;
	struct item_set reported; /* see backend_is_news() */
	struct item_set lacking;  /* the expected services that an agent has yet to take */
	size_t checked;           /* expected services, so far */
};

int backend_open(struct backend_host *host, struct doctor *doctor, struct error *err);
void backend_close(struct backend_host *host);

/* Checks the services that a configuration gives this host, or else that the host's own set-up
 * suggests. `given` is what the command line adds to each. */
void backend_check_configured(struct backend_host *host, const struct config *config,
			      const struct expected_service *given);
void backend_check_evident(struct backend_host *host, const struct expected_service *given);
void backend_check(struct backend_host *host, struct expected_service expected);

/* Returns the device on which the clients' packets appear, or NULL if they never do. */
const struct nic *backend_check_tunnel(struct backend_host *host,
				       const struct expected_service *expected);

/* True the first time for this text, so that services do not repeat each other's findings. */
bool backend_is_news(struct backend_host *host, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* The device that has the address, or NULL. */
const struct nic *backend_holder(const struct backend_host *host, const struct address *address);
/* An address of the device, other than a link-local one; NULL without one. */
const struct ifaddrs *backend_address_on(const struct backend_host *host, const struct nic *nic,
					 int family);

/* Whether a socket takes packets for the address, whose zeroes mean any, on one of the ports. */
bool listeners_include(enum config_protocol protocol, const struct address *address,
		       const struct config_range *ports, size_t port_count);
