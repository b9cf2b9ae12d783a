/* Checksums are not verified: a tap sees packets whose checksum is left to a device. */
#include "health/forward/replies.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <stdio.h>

#include "health/forward/stream.h"

enum {
	ICMP_HEADER_SIZE = 8,
	UDP_HEADER_SIZE = 8,
	ECHO_ID_AT = 4
};

enum complaint {
	COMPLAINT_NONE,
	COMPLAINT_NO_LISTENER,
	COMPLAINT_UNREACHABLE,
	COMPLAINT_EXPIRED,
};

static bool is_icmp(uint8_t protocol)
{
	return protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6;
}

static struct flow *flow_at(struct flow *const *flows, const uint8_t *port)
{
	int index = packet_get16(port) - FORWARD_FIRST_PORT;

	return index < 0 ? NULL : flows[index];
}

/* The flow that `packet` was sent on, or with `reply` that it answers. */
static struct flow *find_flow(struct flow *const *flows, const struct packet_view *packet,
			      bool reply)
{
	const struct packet_ends *ends = &packet->ends;
	bool echo = is_icmp(packet->protocol);
	struct flow *flow = flow_at(flows, packet->transport + (echo ? ECHO_ID_AT : reply ? 2 : 0));

	if (!flow || flow->protocol != packet->protocol ||
	    !address_equal(&flow->ends.source, reply ? &ends->destination : &ends->source) ||
	    !address_equal(&flow->ends.destination, reply ? &ends->source : &ends->destination))
		return NULL;
	return echo || packet_get16(packet->transport + (reply ? 0 : 2)) == flow->peer_port ? flow
											    : NULL;
}

static struct flow *find_tunnelled_flow(struct flow *const *flows, const struct packet_view *outer)
{
	struct packet_view inner;
	struct flow *flow = NULL;

	if (outer->protocol == IPPROTO_UDP) {
		flow = flow_at(flows, outer->transport);
		if (flow && flow->route.gue_port != packet_get16(outer->transport + 2))
			return NULL;
	} else if ((outer->protocol == IPPROTO_IPIP || outer->protocol == IPPROTO_IPV6) &&
		   packet_parse(outer->transport, outer->size, &inner)) {
		flow = find_flow(flows, &inner, false);
	}
	return flow && address_equal(&flow->route.backend, &outer->ends.destination) ? flow : NULL;
}

static enum complaint read_complaint(const struct packet_view *icmp)
{
	uint8_t type = icmp->transport[0], code = icmp->transport[1];

	if (icmp->protocol == IPPROTO_ICMP) {
		if (type == ICMP_TIME_EXCEEDED)
			return COMPLAINT_EXPIRED;
		if (type != ICMP_DEST_UNREACH || code == ICMP_FRAG_NEEDED)
			return COMPLAINT_NONE;
		return code == ICMP_PORT_UNREACH || code == ICMP_PROT_UNREACH
			       ? COMPLAINT_NO_LISTENER
			       : COMPLAINT_UNREACHABLE;
	}
	if (type == ICMP6_TIME_EXCEEDED)
		return COMPLAINT_EXPIRED;
	if (type == ICMP6_DST_UNREACH)
		return code == ICMP6_DST_UNREACH_NOPORT ? COMPLAINT_NO_LISTENER
							: COMPLAINT_UNREACHABLE;
	return type == ICMP6_PARAM_PROB && code == ICMP6_PARAMPROB_NEXTHEADER
		       ? COMPLAINT_NO_LISTENER
		       : COMPLAINT_NONE;
}

static void deliver_complaint(struct flow *const *flows, const struct packet_view *icmp,
			      enum complaint complaint)
{
	enum probe_result result =
		complaint == COMPLAINT_UNREACHABLE ? PROBE_UNANSWERED : PROBE_FAILED;
	struct packet_view quoted;
	char text[128];
	struct flow *flow;

	if (!packet_parse(icmp->transport + ICMP_HEADER_SIZE, icmp->size - ICMP_HEADER_SIZE,
			  &quoted))
		return;
	snprintf(text, sizeof(text), "unreachable, says %s", ADDRESS_TEXT(&icmp->ends.source));
	if ((flow = find_flow(flows, &quoted, false)))
		flow_fail(flow, result,
			  complaint == COMPLAINT_NO_LISTENER ? "connection refused"
			  : complaint == COMPLAINT_EXPIRED
				  ? "the backend lacks the address, and routed the probe on"
				  : text);
	else if ((flow = find_tunnelled_flow(flows, &quoted)))
		flow_fail(flow, result,
			  complaint == COMPLAINT_NO_LISTENER
				  ? "the backend does not unwrap this tunnel"
				  : text);
}

void replies_deliver(struct flow *const flows[FORWARD_PORTS], const uint8_t *bytes, size_t size)
{
	struct packet_view packet;
	struct channel *channel;
	struct flow *flow;

	if (!packet_parse(bytes, size, &packet))
		return;
	if (is_icmp(packet.protocol) && read_complaint(&packet)) {
		deliver_complaint(flows, &packet, read_complaint(&packet));
		return;
	}
	flow = find_flow(flows, &packet, true);
	if (!flow)
		return;
	channel = flow->channel;
	if (channel->kind == CHANNEL_STREAM)
		stream_receive(flow, packet.transport, packet.size);
	else if (channel->kind == CHANNEL_DATAGRAM)
		channel->answered(channel, packet.transport + UDP_HEADER_SIZE,
				  packet.size - UDP_HEADER_SIZE);
	else if (channel_is_echo_reply(channel, packet.transport, packet.size))
		channel->answered(channel, packet.transport, packet.size);
}
