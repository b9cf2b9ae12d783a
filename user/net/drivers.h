/* Why a driver refuses native XDP. The kernel gives only an errno, and the same one for several
 * causes, so the cause is worked out from the device's settings and from what each driver's source
 * demands. docs/nics.md has the same table. */
#pragma once

#include <net/if.h>
#include <stdbool.h>
#include <stdint.h>

enum {
	ONE_PAGE_MTU = 3498, /* what fits a page beside XDP's headroom and two VLAN tags */
	DRIVER_REFUSED = -1, /* in place of an errno that is lost */
};

struct driver_queues {
	uint32_t receive, transmit, combined;
};

/* What is unknown is zero. */
struct driver_facts {
	char device[IF_NAMESIZE];
	char driver[32];
	uint32_t kernel; /* as KERNEL_VERSION() gives it */
	uint32_t mtu;
	bool lro;
	struct driver_queues queues, most_queues;
};

/* `socket` is any socket of the device's namespace. */
void driver_read(int socket, const char *device, struct driver_facts *out);

struct driver_obstacle {
	char cause[320]; /* completes "eth0: " */
	char fix[240];   /* a line for a shell */
};

/* What keeps the driver from native XDP. `refusal` is the negative errno that it gave,
 * DRIVER_REFUSED, or 0 if it has not been asked. False if no cause is known. */
bool driver_find_obstacle(const struct driver_facts *facts, int refusal,
			  struct driver_obstacle *out);

/* True if the driver loses frames that are redirected to it from a CPU without a queue. */
bool driver_redirects_by_cpu(const char *driver);
