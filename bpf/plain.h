/* The way of most packets: untagged, whole TCP or UDP with no IP options. It takes the general
 * path's steps, inlined for one family. Anything unusual gives NOT_PLAIN with the frame unchanged,
 * and the general path starts again from the beginning. */
#pragma once

#include "choose.h"
#include "report.h"
#include "send.h"

enum {
	NOT_PLAIN = -1
};

struct lb_plain {
	struct lb_flow flow;
	struct lb_inner inner;
	__u8 tcp_flags;
};

LB_INLINE bool plain_parse_ip(const __u8 *frame, __u8 family, struct lb_plain *pkt)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);

	if (family == 4) {
		pkt->flow = (struct lb_flow){ .client = { ip4->source },
					      .service = { ip4->destination },
					      .family = 4,
					      .protocol = ip4->protocol };
		pkt->inner = inner_of_ip4(ip4, ETH_HLEN);
		return ip4->version_length == IP4_PLAIN &&
		       !(ip4->fragment & bpf_htons(IP4_MORE | IP4_OFFSET));
	}
	pkt->flow = (struct lb_flow){ .client = { ip6->source[0], ip6->source[1] },
				      .service = { ip6->destination[0], ip6->destination[1] },
				      .family = 6,
				      .protocol = ip6->next };
	pkt->inner = inner_of_ip6(ip6, ETH_HLEN);
	return frame[ETH_HLEN] >> 4 == 6;
}

LB_INLINE bool plain_parse(const __u8 *frame, const __u8 *end, __u8 family,
			   enum lb_protocol protocol, struct lb_plain *pkt)
{
	__s32 ip_size = family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header);
	const struct tcp_start *tcp = (const void *)(frame + ETH_HLEN + ip_size);
	const struct udp_header *udp = (const void *)tcp;
	__u64 size = end - frame;

	if ((protocol == LB_TCP ? (const __u8 *)(tcp + 1) : (const __u8 *)(udp + 1)) > end ||
	    !plain_parse_ip(frame, family, pkt))
		return false;
	pkt->flow.protocol = protocol == LB_TCP ? IPPROTO_TCP : IPPROTO_UDP;
	pkt->flow.client_port = udp->source;
	pkt->flow.service_port = udp->destination;
	pkt->tcp_flags = protocol == LB_TCP ? tcp->flags : 0;
	OPAQUE(size); /* or clang 19 does the sum below on a pointer, in 32 bits */
	pkt->inner.padding = size - ETH_HLEN - pkt->inner.length;
	if ((__s32)pkt->inner.padding < 0)
		return false;
	return protocol == LB_TCP ? tcp_fits(tcp, pkt->inner.length - ip_size)
				  : udp_fits(udp, pkt->inner.length - ip_size);
}

LB_INLINE int plain_send(struct xdp_md *ctx, const struct lb_service *service,
			 const struct lb_backend *backend, const struct lb_plain *pkt,
			 const struct lb_decision *decision)
{
	struct lb_tunnel tunnel = { .entropy = decision->entropy, .gue_port = service->gue_port };
	enum lb_outcome outcome = send_rewrite(ctx, backend, &pkt->inner, &tunnel);

	if (RARELY(outcome != LB_FORWARDED))
		return report_outcome(outcome, decision->service);
	if (!send_tags(ctx, backend))
		return report_outcome(LB_DROP_NO_HEADROOM, decision->service);
	return send_off(ctx, backend, pkt->inner.length);
}

/* `family` and `protocol` are constants. */
LB_INLINE int balance_plain(struct xdp_md *ctx, const __u8 *frame, const __u8 *end, __u8 family,
			    enum lb_protocol protocol)
{
	struct lb_header *header = arena_open();
	const struct lb_address *entry;
	const struct lb_service *service;
	const struct lb_backend *backend;
	struct lb_decision decision;
	struct lb_plain pkt;

	if (RARELY(!header || header->tracing || !plain_parse(frame, end, family, protocol, &pkt)))
		return NOT_PLAIN;
	entry = address_find(header, family, pkt.flow.service);
	decision.service =
		entry ? service_match(header, entry, protocol, pkt.flow.service_port) : 0;
	if (RARELY(!decision.service))
		return report_outcome(LB_PASSED, 0);
	service = arena_at(header, decision.service);
	if (RARELY(!service || service->hops || (protocol == LB_UDP && service->quic_count)))
		return NOT_PLAIN;
	choose_owner(header, service, &pkt.flow, &decision);
	if (RARELY(is_tracked(service, &decision, protocol)))
		choose_tracked(header, service, &pkt.flow, track_event_of(protocol, pkt.tcp_flags),
			       &decision);
	backend = backend_at(header, decision.service, decision.seat);
	if (RARELY(!backend || pkt.inner.length > backend->max_length))
		return NOT_PLAIN;
	return plain_send(ctx, service, backend, &pkt, &decision);
}
