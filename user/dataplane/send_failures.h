/* Hears of the frames that the program has sent and the kernel has then dropped, for as long as it
 * is open. It needs a kernel with BTF and tracepoints. */
#pragma once

#include "lib/error.h"

#include "dataplane/next_hop.h"

struct send_failures;

int send_failures_open(struct send_failures **out, struct error *err);
void send_failures_close(struct send_failures *failures);

/* Only what came in on these devices, in the caller's network namespace, is counted. */
void send_failures_follow(struct send_failures *failures, const struct ingress_mac *macs,
			  size_t count);
/* How many there have been since the last call. */
uint64_t send_failures_take(struct send_failures *failures);
