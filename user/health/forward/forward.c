/* Opens and closes flows, and moves their frames. Replies from all backends come from the same
 * address and port, so each flow has a port of its own; ports are used in turn, so that a late
 * reply does not reach another backend's probe. */
#include "health/forward/forward.h"

#include <errno.h>
#include <netinet/in.h>
#include <netpacket/packet.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "health/forward/replies.h"
#include "health/forward/stream.h"
#include "lib/fd_event.h"

enum {
	/* Enough to reach a container behind the backend. Not enough for a backend that lacks the
	 * address to route the probe through a balancer to one that has it. */
	PROBE_TTL = 2,
	ROUTED_TTL = 64,
	READS_PER_TURN = 1024,
	BIND_ATTEMPTS = 64,
};

struct forwarder {
	struct event_base *base;
	const struct routes *routes;
	struct config settings; /* without services */
	int sender;
	struct event *taps[2]; /* IPv4, IPv6 */
	unsigned int turn;
	struct flow *flows[FORWARD_PORTS];
};

struct forwarder *forwarder_new(struct event_base *base, const struct routes *routes)
{
	struct forwarder *forwarder = calloc(1, sizeof(*forwarder));

	if (!forwarder)
		return NULL;
	forwarder->base = base;
	forwarder->routes = routes;
	forwarder->sender = -1;
	forwarder->turn = arc4random_uniform(FORWARD_PORTS);
	return forwarder;
}

void forwarder_free(struct forwarder *forwarder)
{
	if (!forwarder)
		return;
	for (int i = 0; i < 2; i++)
		fd_event_close(&forwarder->taps[i]);
	if (forwarder->sender >= 0)
		close(forwarder->sender);
	free(forwarder);
}

void forwarder_follow(struct forwarder *forwarder, const struct config *config)
{
	forwarder->settings.source4 = config->source4;
	forwarder->settings.source6 = config->source6;
	forwarder->settings.nat_source_count = config->nat_source_count;
	memcpy(forwarder->settings.nat_sources, config->nat_sources, sizeof(config->nat_sources));
}

static void on_tap(evutil_socket_t fd, short events, void *context)
{
	const struct forwarder *forwarder = context;
	uint8_t bytes[65536 + 40];

	(void)events;
	for (int i = 0; i < READS_PER_TURN; i++) {
		struct sockaddr_ll link = { 0 };
		socklen_t link_size = sizeof(link);
		ssize_t size =
			recvfrom(fd, bytes, sizeof(bytes), 0, (struct sockaddr *)&link, &link_size);

		if (size < 0)
			return;
		if (link.sll_pkttype == PACKET_HOST)
			replies_deliver(forwarder->flows, bytes, size);
	}
}

static int open_tap(struct forwarder *forwarder, int family)
{
	struct event **tap = &forwarder->taps[family == AF_INET6];
	int fd;

	if (*tap)
		return 0;
	fd = sockets_open_tap(family);
	return fd < 0 ? fd
		      : fd_event_open(tap, forwarder->base, fd, EV_READ | EV_PERSIST, on_tap,
				      forwarder);
}

static int open_sockets(struct forwarder *forwarder, const struct probe_target *target,
			struct probe_fault *fault)
{
	int result;

	if (forwarder->sender < 0)
		forwarder->sender = sockets_open_sender();
	result = forwarder->sender < 0 ? forwarder->sender
				       : open_tap(forwarder, target->destination.family);
	/* Errors about the tunnel come in the backend's family. */
	result = result ?: open_tap(forwarder, target->backend.address.family);
	if (result)
		return probe_fault_set(fault, PROBE_UNSENT, "cannot open a packet socket: %s%s",
				       strerror(-result),
				       result == -EPERM ? "; that needs CAP_NET_RAW" : "");
	return 0;
}

/* A standby does not hold `nat_source`, and would not get the replies to it. */
static struct address choose_source(const struct forwarder *forwarder,
				    const struct probe_target *target)
{
	const struct config *settings = &forwarder->settings;
	const struct forward_mode *mode = forward_mode(target->method->forward);

	for (size_t i = 0; mode->translates_source && i < settings->nat_source_count; i++)
		if (settings->nat_sources[i].family == target->destination.family &&
		    sockets_is_local(&settings->nat_sources[i]))
			return settings->nat_sources[i];
	/* No backend holds a NAT service's address, which may be this host's only one. */
	if (mode->translates_destination)
		return routes_source(forwarder->routes, &target->backend);
	return routes_source_in(forwarder->routes, &target->backend, target->destination.family);
}

static int find_route(struct flow *flow, struct probe_fault *fault)
{
	const struct probe_target *target = flow->channel->target;
	const struct config_service service = { .forward = target->method->forward };
	struct forwarder *forwarder = flow->forwarder;

	flow->route.forward = service.forward;
	flow->route.backend = target->backend.address;
	flow->route.gue_port = target->method->gue_port;
	routes_next_hop(forwarder->routes, &forwarder->settings, &service, &target->backend,
			&flow->route.hop);
	if (!flow->route.hop.resolved)
		return probe_fault_set(fault, PROBE_UNANSWERED, "%s",
				       ROUTES_PROBLEM(forwarder->routes, &service, &target->backend)
					       ?: "no next hop");
	flow->ends.destination = target->destination;
	flow->ends.source = choose_source(forwarder, target);
	if (!flow->ends.source.family)
		return probe_fault_set(fault, PROBE_UNSENT,
				       "this host has no IPv%d address for the reply; add one",
				       target->destination.family == AF_INET ? 4 : 6);
	return 0;
}

bool forward_has_source(struct forwarder *forwarder, const struct probe_target *target)
{
	return choose_source(forwarder, target).family;
}

static int take_port(struct flow *flow, struct probe_fault *fault)
{
	struct forwarder *forwarder = flow->forwarder;

	for (int seen = 0, binds = 0; seen < FORWARD_PORTS && binds < BIND_ATTEMPTS; seen++) {
		unsigned int index = forwarder->turn = (forwarder->turn + 1) % FORWARD_PORTS;

		if (forwarder->flows[index])
			continue;
		binds++;
		flow->port = flow->route.gue_source_port = FORWARD_FIRST_PORT + index;
		flow->port_holder = sockets_hold_port(flow->ends.source.family,
						      flow->protocol == IPPROTO_TCP, flow->port);
		if (flow->port_holder >= 0) {
			forwarder->flows[index] = flow;
			return 0;
		}
		if (flow->port_holder != -EADDRINUSE)
			return probe_fault_system(fault, -flow->port_holder);
	}
	return probe_fault_set(fault, PROBE_UNSENT, "no port from %d up is free",
			       FORWARD_FIRST_PORT);
}

int flow_send(const struct flow *flow, struct packet *packet)
{
	struct sockaddr_ll link = { .sll_family = AF_PACKET,
				    .sll_ifindex = flow->route.hop.ifindex };

	packet_prepend_ip(packet, &flow->ends, flow->protocol,
			  forward_mode(flow->route.forward)->translates_destination ? ROUTED_TTL
										    : PROBE_TTL);
	packet_wrap(packet, &flow->route);
	if (sendto(flow->forwarder->sender, packet_bytes(packet), packet->size, 0,
		   (struct sockaddr *)&link, sizeof(link)) >= 0)
		return 0;
	/* That is a frame lost in the device, as one may be on any wire. */
	return errno == ENOBUFS ? 0 : -errno;
}

void flow_fail(struct flow *flow, enum probe_result result, const char *text)
{
	struct probe_fault fault;

	probe_fault_set(&fault, result, "%s", text);
	flow->channel->failed(flow->channel, &fault);
}

static int send_first(struct flow *flow)
{
	const struct channel *channel = flow->channel;
	uint8_t echo[8 + CHANNEL_ECHO_SIZE];
	struct packet packet = { 0 };

	if (channel->kind == CHANNEL_STREAM)
		return stream_open(flow);
	if (channel->kind == CHANNEL_ECHO) {
		packet_prepend(&packet, echo, channel_echo_request(channel, flow->port, echo));
	} else {
		packet_prepend(&packet, channel->payload, channel->payload_size);
		packet_prepend_udp(&packet, flow->port, flow->peer_port);
	}
	return flow_send(flow, &packet);
}

static uint8_t protocol_of(const struct channel *channel)
{
	if (channel->kind == CHANNEL_ECHO)
		return channel->target->destination.family == AF_INET ? IPPROTO_ICMP
								      : IPPROTO_ICMPV6;
	return channel->kind == CHANNEL_STREAM ? IPPROTO_TCP : IPPROTO_UDP;
}

int forward_open(struct forwarder *forwarder, struct channel *channel, struct probe_fault *fault)
{
	struct flow *flow = malloc(sizeof(*flow));
	int result;

	if (!flow)
		return probe_fault_system(fault, ENOMEM);
	*flow = (struct flow){ .forwarder = forwarder,
			       .base = forwarder->base,
			       .channel = channel,
			       .protocol = protocol_of(channel),
			       .peer_port = channel->target->port };
	if (open_sockets(forwarder, channel->target, fault) || find_route(flow, fault) ||
	    take_port(flow, fault)) {
		free(flow);
		return -1;
	}
	channel->flow = flow;
	result = send_first(flow);
	if (!result)
		return 0;
	forward_close(channel);
	return probe_fault_sending(fault, -result);
}

void forward_close(struct channel *channel)
{
	struct flow *flow = channel->flow;

	if (!flow)
		return;
	stream_close(flow);
	flow->forwarder->flows[flow->port - FORWARD_FIRST_PORT] = NULL;
	close(flow->port_holder);
	free(flow);
	channel->flow = NULL;
}

int forward_relay(struct channel *channel, char name[FORWARD_RELAY_NAME_SIZE],
		  struct probe_fault *fault)
{
	int listener = sockets_listen_locally(name);
	int result = listener < 0 ? listener : stream_relay(channel->flow, listener);

	return result ? probe_fault_system(fault, -result) : 0;
}
