/* Two private network namespaces, and an event loop. The test itself runs on the near host.
 *
 *   near  eth0 ------------------------- eth0  far
 *   10.0.2.11, 2001:db8:2::11            10.0.2.21 and .22, 2001:db8:2::21 and ::22
 *   02:00:00:00:00:11                    02:00:00:00:00:21
 *
 * Failures fail the cmocka test in progress. */
#pragma once

#include <event2/event.h>
#include <stdbool.h>

#include "config/config.h"
#include "lib/clock.h"

enum host {
	NEAR,
	FAR
};

enum {
	TWO_HOSTS_PATIENCE_MS = 20000
};

extern struct event_base *two_hosts_loop;

/* Skips the test where namespaces cannot be made. */
void two_hosts_open(void);
void two_hosts_close(void);

/* Runs a shell command. two_hosts_try() tells whether it succeeded. */
bool two_hosts_try(enum host host, const char *command);
void two_hosts_run(enum host host, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Joins the hosts by one more cable, with this name at both ends. */
void two_hosts_add_link(const char *name);
void two_hosts_add_addresses(enum host host, const char *device, const char *ipv4,
			     const char *ipv6);
/* A socket of the far host that does not block, and listens if it is a stream. */
int two_hosts_serve(const char *address, int type, uint16_t port);

struct config *two_hosts_config(const char *yaml);

void two_hosts_spin(int milliseconds);
/* Runs the loop until the condition holds. */
#define AWAIT(condition)                                                                           \
	for (int64_t end = clock_now_ms() + TWO_HOSTS_PATIENCE_MS; !(condition);                   \
	     two_hosts_spin(2))                                                                    \
		if (clock_now_ms() > end)                                                          \
	fail_msg("waited in vain for %s", #condition)
