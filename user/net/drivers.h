/* Why a driver refuses native XDP. The kernel gives only an errno, and the same one for several
 * causes, so the cause is worked out from the device's settings and from what each driver's source
 * demands. docs/nics.md has the same table. */
#pragma once

#include <net/if.h>
#include <stdbool.h>
#include <stdint.h>

struct driver_queues {
	uint32_t receive, transmit, combined;
};

/* What is unknown is zero. */
struct driver_facts {
	char device[IF_NAMESIZE];
	char driver[32];
	uint32_t mtu;
	bool lro;
	struct driver_queues queues, most_queues;
};

/* `socket` is any socket of the device's namespace. */
void driver_read(int socket, const char *device, struct driver_facts *out);

struct driver_obstacle {
	char cause[160]; /* completes "eth0: " */
	char fix[160];   /* a command */
};

/* What keeps the driver from native XDP. `refusal` is the negative errno that it gave, -1 if it
 * refused and the errno is lost, or 0 if it has not been asked. False if no cause is known. */
bool driver_find_obstacle(const struct driver_facts *facts, int refusal,
			  struct driver_obstacle *out);
