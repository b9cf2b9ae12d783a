/* What is to become of any packet. Nothing here changes the frame: LB_FORWARDED and
 * LB_REPLIED_PING say what is still to be done. */
#pragma once

#include "admit.h"
#include "fragment.h"
#include "nat/nat.h"
#include "quic.h"
#include "seat.h"

/* Chooses a backend of pkt->decision.service. Under NAT that is only the one for a new connection.
 */
LB_STEP decide_backend(struct lb_packet *pkt, __u32 event, __u32 named)
{
	const struct lb_service *service;

	if (!pkt || !ARENA_FIND(pkt->decision.service, &service))
		return LB_DROP_NO_BACKEND;
	choose_slot(service, &pkt->flow, &pkt->decision);
	if (!choose_owner(service, &pkt->decision))
		return LB_DROP_NO_BACKEND;
	if (pkt->ip.piece_offset)
		return LB_FORWARDED;
	if (named) {
		pkt->decision.seat = named & ~QUIC_KNOWN;
		pkt->decision.choice = LB_CHOICE_QUIC;
	} else if (!SERVICE_USES(service, LB_FEATURE_NAT)) {
		general_choose(service, &pkt->flow, event, &pkt->decision);
	}
	if (SERVICE_USES(service, LB_FEATURE_PERSISTENCE) &&
	    pkt->decision.choice == LB_CHOICE_NEW && pkt->decision.seat != pkt->decision.owner)
		pkt->decision.choice = LB_CHOICE_PERSISTENT;
	return LB_FORWARDED;
}

/* Replaces the packet's flow by that of the reply which the error quotes. */
LB_STEP decide_quoted_flow(struct xdp_md *ctx, struct lb_packet *pkt)
{
	struct port_pair ports;

	if (!pkt || !ip_is_whole(&pkt->ip, 0) ||
	    !parse_ip(ctx, pkt->ip.transport + sizeof(struct icmp_header), pkt->flow.family,
		      &pkt->quoted))
		return LB_DROP_MALFORMED;
	if (pkt->quoted.source[0] != pkt->flow.service[0] ||
	    pkt->quoted.source[1] != pkt->flow.service[1])
		return LB_PASSED;
	if (pkt->quoted.broken)
		return LB_DROP_MALFORMED;
	if (pkt->quoted.piece_offset || !is_transport(pkt->quoted.protocol))
		return LB_PASSED;
	if (!ip_is_whole(&pkt->ip, pkt->quoted.transport - pkt->ip.transport + sizeof(ports)) ||
	    !FRAME_READ(ctx, pkt->quoted.transport, &ports))
		return LB_DROP_MALFORMED;
	__builtin_memcpy(pkt->flow.client, pkt->quoted.destination, sizeof(pkt->flow.client));
	pkt->flow.client_port = ports.destination;
	pkt->flow.service_port = ports.source;
	pkt->flow.protocol = pkt->quoted.protocol;
	return LB_FORWARDED;
}

LB_INLINE enum lb_outcome decide_icmp(struct xdp_md *ctx, struct lb_packet *pkt)
{
	struct icmp_header icmp;
	enum lb_protocol protocol;
	enum lb_outcome outcome;

	if (pkt->ip.is_piece)
		return LB_PASSED;
	if (pkt->ip.broken || !FRAME_READ(ctx, pkt->ip.transport, &icmp))
		return LB_DROP_MALFORMED;
	if (icmp.type == (pkt->flow.family == 4 ? ICMP4_ECHO : ICMP6_ECHO))
		return ip_is_whole(&pkt->ip, sizeof(icmp)) ? admit_ping(pkt) : LB_DROP_MALFORMED;
	if (!is_icmp_error(pkt->flow.family, icmp.type))
		return LB_PASSED;
	outcome = decide_quoted_flow(ctx, pkt);
	if (outcome != LB_FORWARDED)
		return outcome;
	protocol = protocol_index(pkt->flow.protocol);
	pkt->decision.service = service_by_port(pkt->ports, protocol, pkt->flow.service_port);
	if (!pkt->decision.service)
		return LB_PASSED;
	outcome = admit_any(pkt, protocol | TRACK_ONLY_ASKS);
	return outcome != LB_FORWARDED ? outcome
				       : decide_backend(pkt, protocol | TRACK_ONLY_ASKS, LB_NOBODY);
}

/* A fragment without ports. If it comes first, only an address's sole service can take it. */
LB_INLINE enum lb_outcome decide_later_piece(struct lb_packet *pkt)
{
	__u32 sole = service_by_protocol(pkt->ports, pkt->ip.protocol);
	__u32 event = protocol_index(pkt->ip.protocol) | TRACK_ONLY_ASKS;
	enum lb_outcome outcome;

	if (!sole && !(pkt->flow.family == 6 && is_extension(pkt->ip.protocol)))
		return LB_PASSED;
	if (!ip_is_whole(&pkt->ip, 1))
		return LB_DROP_MALFORMED;
	if (fragment_follow(pkt))
		return pkt->decision.service ? admit_any(pkt, event) : LB_PASSED;
	if (sole <= LB_SEVERAL_SERVICES)
		return LB_DROP_UNKNOWN_FRAGMENT;
	pkt->decision.service = sole;
	outcome = admit_any(pkt, event);
	if (outcome != LB_FORWARDED)
		return outcome;
	decide_backend(pkt, event, LB_NOBODY);
	if (fragment_lead(pkt))
		fragment_follow(pkt);
	return pkt->decision.service ? LB_FORWARDED : LB_PASSED;
}

LB_INLINE enum lb_outcome decide_transport(struct xdp_md *ctx, struct lb_packet *pkt)
{
	enum lb_protocol protocol = protocol_index(pkt->ip.protocol);
	enum lb_outcome outcome = LB_FORWARDED;
	__u32 event, named = LB_NOBODY;
	struct port_pair ports;

	if (!service_by_protocol(pkt->ports, pkt->ip.protocol))
		return pkt->ip.broken && pkt->flow.family == 6 && is_extension(pkt->ip.protocol)
			       ? LB_DROP_MALFORMED
			       : LB_PASSED;
	if (pkt->ip.broken || !FRAME_READ(ctx, pkt->ip.transport, &ports))
		return LB_DROP_MALFORMED;
	pkt->flow.client_port = ports.source;
	pkt->flow.service_port = ports.destination;
	pkt->decision.service = service_by_port(pkt->ports, protocol, ports.destination);
	if (pkt->decision.service && !parse_transport(ctx, pkt))
		return LB_DROP_MALFORMED;
	event = track_event_of(protocol, pkt->tcp_flags);
	if (pkt->decision.service) {
		named = protocol == LB_UDP ? quic_seat(ctx, pkt) : LB_NOBODY;
		outcome = admit_any(pkt, event | quic_event(named));
	}
	if (outcome != LB_FORWARDED)
		return outcome;
	if (pkt->decision.service && pkt->ip.is_piece && fragment_follow(pkt))
		return LB_FORWARDED;
	if (pkt->decision.service)
		decide_backend(pkt, event, named);
	if (pkt->ip.is_piece && fragment_lead(pkt))
		fragment_follow(pkt);
	return pkt->decision.service ? LB_FORWARDED : LB_PASSED;
}

LB_STEP decide(struct xdp_md *ctx, struct lb_packet *pkt)
{
	const struct lb_address *entry;

	if (!pkt || !parse_frame(ctx, pkt))
		return LB_PASSED;
	__builtin_memcpy(pkt->flow.client, pkt->ip.source, sizeof(pkt->flow.client));
	__builtin_memcpy(pkt->flow.service, pkt->ip.destination, sizeof(pkt->flow.service));
	pkt->flow.family = pkt->ip.inner.family;
	pkt->flow.protocol = pkt->ip.protocol;
	if (!address_find(pkt->flow.family, pkt->flow.service, &entry))
		return LB_PASSED;
	pkt->ports = entry->ports;
	if (pkt->ip.protocol == icmp_protocol(pkt->flow.family))
		return decide_icmp(ctx, pkt);
	if (pkt->ip.piece_offset)
		return decide_later_piece(pkt);
	return decide_transport(ctx, pkt);
}
