/* One run of one check against one address, from its first packet to a result. */
#pragma once

#include "health/forward/forward.h"
#include "health/stall.h"
#include "lib/http_client.h"

/* What probes share; they only borrow it. */
struct prober {
	struct event_base *base;
	const struct routes *routes;
	bool pins_ipv6_source; /* the host may be given an IPv6 service address at any moment */
	struct http_client *http;
	struct forwarder *forwarder;
	struct spare_sockets *spares;
	struct stall_meter *stalls;
};

struct probe;

/* `reason` names the check and the fault in printable ASCII, and is "" for a pass. */
typedef void probe_done(void *context, enum probe_result result, const char *reason);

/* Calls `done` once, from the loop, when the probe has freed itself. Borrows the target's method.
 * NULL without memory. */
struct probe *probe_start(const struct prober *prober, const struct probe_target *target,
			  probe_done *done, void *context);
/* Frees a probe that has not ended, with no call of `done`. Accepts NULL. */
void probe_cancel(struct probe *probe);

/* What probes may run short of. */
enum probe_resource {
	PROBE_DESCRIPTORS,
	PROBE_FORWARD_PORTS,
	PROBE_RESOURCES
};

/* The most that a probe holds at once. */
unsigned int probe_need(const struct check_method *method, enum probe_resource resource);
