/* A backend for the agent's packet tests and benchmark: a network namespace of this process's own,
 * in which real TCP connections run over loopback. Everything aborts on failure. */
#pragma once

#include "dataplane/agent.h"
#include "support/frame.h"

/* The hosts of one family. The agent serves `service`, and trusts `balancer`, `self` and `hops`. */
struct agent_network {
	const char *client, *service, *other_service;
	const char *balancer, *self, *hops[4], *stranger;
};

extern const struct agent_network agent_networks[2]; /* IPv4, IPv6 */
extern const uint8_t agent_mac[6];                   /* loopback's */

/* False without the privilege. */
bool agent_host_enter(void);

/* Returns the agent's program, for GUE on ports 6080 and 7000. */
int agent_host_load(int previous);

enum agent_handshake {
	AGENT_ESTABLISHED,
	AGENT_HALF_OPEN,
	AGENT_COOKIE_SENT,
};

struct agent_connection {
	int listener, client, server; /* `server` is -1 unless established */
	struct frame_spec segment;    /* the client's next one */
};

/* The listener takes both families on a port of its own. */
struct agent_connection agent_host_connect(const struct agent_network *network,
					   enum agent_handshake stage);
void agent_host_disconnect(struct agent_connection *connection);

/* `inner` on its way from the balancer to this host; GUE names the first `hops` hops. */
struct frame_spec agent_tunnel(const struct agent_network *network, enum frame_protocol protocol,
			       size_t hops, const struct frame_spec *inner);
