/* The ports that this host gives to its own connections. The settings hold for IPv6 too. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
	PORTS = 65536,
	USUAL_HOST_FIRST = 32768,
	USUAL_HOST_LAST = 60999,
};

/* net.ipv4.ip_local_port_range, or its default. */
void host_ports_own(uint16_t *first, uint16_t *last);
/* Marks the ports from 1024 up that it does not give out, and so leaves to fullnat. */
void host_ports_spare(bool spare[PORTS]);

struct port_run {
	uint32_t first, end; /* `end` is past the last */
};

/* Moves `run` to the next marked ports from its end on and below `limit`. False if there are none.
 */
bool port_run_next(struct port_run *run, const bool marked[PORTS], uint32_t limit);
