/* The way of most packets: untagged, whole TCP or UDP with no IP options. It takes the general
 * path's steps, inlined for one family. Anything unusual gives NOT_PLAIN with the frame unchanged,
 * and the general path starts again from the beginning.
 *
 * Two things cost most here. One is a call, whose return some CPUs' mitigations make as dear as a
 * hundred instructions. The other is a value that does not fit BPF's few registers, so fields are
 * read from the frame where they are needed and not kept. */
#pragma once

#include "choose.h"
#include "report.h"
#include "second_chance.h"

enum {
	NOT_PLAIN = -1,
	NOT_SIMPLE = -2, /* plain, but tracked or with second chance */
	MOST_PADDED = 64 /* a longer packet with padding may lie in several buffers */
};

/* Each is a constant, so that every kind gets straight code. */
struct plain_kind {
	__u8 family;
	enum lb_protocol protocol;
	bool only_simple;
};

LB_INLINE __u32 ip_size_of(__u8 family)
{
	return family == 4 ? sizeof(struct ip4_header) : sizeof(struct ip6_header);
}

LB_INLINE const void *plain_transport(const __u8 *frame, __u8 family)
{
	return frame + ETH_HLEN + ip_size_of(family);
}

LB_INLINE struct lb_inner plain_inner(const __u8 *frame, __u8 family)
{
	REREAD();
	return family == 4 ? inner_of_ip4((const void *)(frame + ETH_HLEN), ETH_HLEN)
			   : inner_of_ip6((const void *)(frame + ETH_HLEN), ETH_HLEN);
}

LB_INLINE struct lb_flow plain_flow(const __u8 *frame, struct plain_kind kind)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);
	const struct udp_header *ports = plain_transport(frame, kind.family);
	bool is_ip4 = kind.family == 4;

	REREAD();
	return (struct lb_flow){
		.client = { is_ip4 ? ip4->source : ip6->source[0], is_ip4 ? 0 : ip6->source[1] },
		.service = { is_ip4 ? ip4->destination : ip6->destination[0],
			     is_ip4 ? 0 : ip6->destination[1] },
		.client_port = ports->source,
		.service_port = ports->destination,
		.family = kind.family,
		.protocol = kind.protocol == LB_TCP ? IPPROTO_TCP : IPPROTO_UDP,
	};
}

/* Sets the number of bytes that follow the IP packet. */
LB_INLINE bool is_plain(const __u8 *frame, const __u8 *end, struct plain_kind kind, __u32 *padding)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct tcp_start *tcp = plain_transport(frame, kind.family);
	const struct udp_header *udp = (const void *)tcp;
	__u64 size = end - frame;
	__u32 length;

	OPAQUE(size); /* else clang may subtract from half a pointer, which the verifier refuses */
	if (RARELY((kind.protocol == LB_TCP ? (const __u8 *)(tcp + 1) : (const __u8 *)(udp + 1)) >
		   end))
		return false;
	if (RARELY(kind.family == 6 ? ip4->version_length >> 4 != 6
				    : ip4->version_length != IP4_PLAIN ||
					      ip4->fragment & bpf_htons(IP4_MORE | IP4_OFFSET)))
		return false;
	length = plain_inner(frame, kind.family).length;
	*padding = size - ETH_HLEN - length;
	if (RARELY(*padding) && ((__s32)*padding < 0 || length > MOST_PADDED))
		return false;
	length -= ip_size_of(kind.family);
	return kind.protocol == LB_TCP ? tcp_fits(tcp, length) : udp_fits(udp, length);
}

LB_INLINE __u32 plain_match(const __u8 *frame, struct plain_kind kind)
{
	struct lb_flow flow = plain_flow(frame, kind);
	const struct lb_address *entry;

	if (RARELY(!address_find(kind.family, flow.service, &entry)))
		return 0;
	return service_match(entry, kind.protocol, plain_flow(frame, kind).service_port);
}

/* After choose_slot(). Where every flow is tracked, most packets need not read the table. */
LB_INLINE bool plain_choose(const struct lb_service *service, const __u8 *frame,
			    struct plain_kind kind, struct lb_decision *decision)
{
	const struct tcp_start *tcp = plain_transport(frame, kind.family);
	struct lb_flow flow;

	if (!service->always[kind.protocol] || service->hops) {
		if (RARELY(!choose_owner(service, decision)))
			return false;
		if (!is_tracked(service, decision, kind.protocol))
			return true;
	}
	if (kind.protocol == LB_UDP || !RARELY(tcp->flags & (TCP_SYN | TCP_FIN | TCP_RST))) {
		flow = plain_flow(frame, kind);
		decision->seat =
			track_unchanged(service, flow_tag(&flow, decision->slot), kind.protocol);
		if (!RARELY(!decision->seat))
			return true;
	}
	if (RARELY(!choose_owner(service, decision)))
		return false;
	flow = plain_flow(frame, kind);
	choose_tracked(service, &flow,
		       track_event_of(kind.protocol, kind.protocol == LB_TCP ? tcp->flags : 0),
		       decision);
	return true;
}

LB_INLINE int plain_send(struct xdp_md *ctx, const struct lb_service *service,
			 const struct lb_backend *backend, const struct lb_inner *inner,
			 const struct lb_decision *decision)
{
	struct lb_tunnel tunnel = { .entropy = decision->entropy, .service = service };
	enum lb_outcome outcome = send_rewrite(ctx, backend, inner, &tunnel);

	if (RARELY(outcome != LB_FORWARDED))
		return report_outcome(outcome, arena_offset(service));
	if (RARELY(!send_tags(ctx, backend)))
		return report_outcome(LB_DROP_NO_HEADROOM, arena_offset(service));
	return send_off(ctx, backend, inner->length);
}

/* The copies keep the originals out of memory. */
LB_INLINE int plain_send_with_hops(struct xdp_md *ctx, struct lb_inner inner,
				   struct lb_decision decision)
{
	int action = send_with_hops(ctx, &inner, &decision);

	return RARELY(action < 0) ? report_outcome(-action, decision.service) : action;
}

LB_INLINE int balance_plain(struct xdp_md *ctx, struct plain_kind kind)
{
	const __u8 *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const struct lb_service *service;
	const struct lb_backend *backend;
	struct lb_decision decision = { 0 };
	struct lb_inner inner;
	struct lb_flow flow;
	__u32 padding;

	if (RARELY(arena()->tracing || !is_plain(frame, end, kind, &padding)))
		return NOT_PLAIN;
	decision.service = plain_match(frame, kind);
	if (RARELY(!decision.service))
		return report_outcome(LB_PASSED, 0);
	if (RARELY(!ARENA_FIND(decision.service, &service)))
		return NOT_PLAIN;
	if (kind.only_simple && RARELY(service->hops | service->always[kind.protocol]))
		return NOT_SIMPLE;
	if (kind.protocol == LB_UDP && RARELY(service->quic_count))
		return NOT_PLAIN;
	flow = plain_flow(frame, kind);
	choose_slot(service, &flow, &decision);
	if (kind.only_simple && RARELY(!choose_owner(service, &decision) || decision.watched))
		return NOT_SIMPLE;
	if (!kind.only_simple && RARELY(!plain_choose(service, frame, kind, &decision)))
		return NOT_PLAIN;
	inner = plain_inner(frame, kind.family);
	inner.padding = padding;
	backend = backend_at(service, decision.seat);
	if (RARELY(inner.length > backend->max_length))
		return NOT_PLAIN;
	if (!kind.only_simple && service->hops)
		return plain_send_with_hops(ctx, inner, decision);
	return plain_send(ctx, service, backend, &inner, &decision);
}
