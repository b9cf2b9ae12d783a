/* The way of most packets under NAT: a plain one of a known connection. It is straight code for one
 * family, protocol and side. In the middle of a connection it makes no call, unless a VLAN tag has
 * to come or go. */
#pragma once

#include "../match.h"
#include "../report.h"
#include "progress.h"
#include "shortcut.h"
#include "way.h"

enum {
	NAT_UNSTEADY = -3, /* with the frame unchanged */
	NAT_UNKNOWN = -4,  /* surely of no connection */
	NAT_NO_SHORTCUT = -5,
};

LB_INLINE __u32 steady_kind(struct plain_kind kind)
{
	return nat_kind(kind.family, kind.protocol == LB_UDP);
}

LB_INLINE __u64 *steady_addresses(const __u8 *frame, __u8 family)
{
	return (__u64 *)(frame + ETH_HLEN +
			 (family == 4 ? offsetof(struct ip4_header, source)
				      : offsetof(struct ip6_header, source)));
}

LB_INLINE union nat_transport *steady_transport(const __u8 *frame, __u8 family)
{
	return (union nat_transport *)plain_transport(frame, family);
}

LB_INLINE bool steady_frame(const struct xdp_md *ctx, struct plain_kind kind, __u8 **frame)
{
	*frame = plain_frame(ctx, kind);
	return !RARELY((const __u8 *)plain_transport(*frame, kind.family) +
			       (kind.protocol == LB_TCP ? sizeof(struct tcp_header)
							: sizeof(struct udp_header)) >
		       (__u8 *)(long)ctx->data_end);
}

LB_INLINE struct lb_nat_tuple steady_tuple(const __u8 *frame, struct plain_kind kind)
{
	const __u64 *words = steady_addresses(frame, kind.family);
	bool is_ip6 = kind.family == 6;

	REREAD();
	return (struct lb_nat_tuple){
		.addresses = { words[0], is_ip6 ? words[1] : 0, is_ip6 ? words[2] : 0,
			       is_ip6 ? words[3] : 0 },
		.ports = steady_transport(frame, kind.family)->ports,
		.kind = steady_kind(kind),
	};
}

/* The first record in the index that may have the tuple; above the mask if there is none. */
LB_INLINE __u32 steady_candidate(const struct lb_nat_tuple *tuple)
{
	__u64 hash = lb_nat_hash(&arena()->secret, tuple);
	union lb_nat_bucket *bucket = nat_bucket_at(false, hash);
	__u32 print = lb_nat_entry(hash, NAT_MASK, 0), number;

	if (RARELY(!bucket))
		return 0;
	number = ONCE(*nat_way_at(bucket, hash, 0)) ^ print;
#pragma nounroll
	for (__u32 step = 1; RARELY(number > NAT_MASK) && step < LB_NAT_WAYS; step++)
		number = ONCE(*nat_way_at(bucket, hash, step)) ^ print;
	return number;
}

/* A flow of datagrams may never be answered, and a connection that one side has closed may yet
 * carry a whole download. */
LB_INLINE bool steady_state(__u32 state, struct plain_kind kind, enum lb_nat_side side)
{
	__u32 either = LB_NAT_PROXIED | LB_NAT_FINS | (side == LB_NAT_CLIENT ? LB_NAT_ANSWERED : 0);

	return (state & LB_NAT_FINS) != LB_NAT_FINS &&
	       ((state & LB_NAT_FLAGS) | either) ==
		       (LB_NAT_LIVE | LB_NAT_OPEN | LB_NAT_ANSWERED | steady_kind(kind) | either);
}

LB_INLINE bool steady_is_unfinished(const __u8 *frame, struct plain_kind kind)
{
	const union nat_transport *header = steady_transport(frame, kind.family);
	struct lb_nat_tuple tuple = steady_tuple(frame, kind);
	__u32 size = plain_inner(frame, kind.family).length - ip_size_of(kind.family);

	return checksum_is_unfinished(
		kind.protocol == LB_UDP ? header->udp.checksum : header->tcp.checksum,
		nat_address_sum(&tuple) + pseudo_rest(size, kind.protocol == LB_UDP));
}

LB_INLINE bool steady_rewritable(const __u8 *frame, struct plain_kind kind)
{
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);

	return (kind.family == 4 ? ip4->ttl : ip6->hop_limit) > 1 &&
	       !steady_is_unfinished(frame, kind);
}

LB_INLINE __u8 steady_flags(const __u8 *frame, struct plain_kind kind)
{
	return kind.protocol == LB_TCP ? steady_transport(frame, kind.family)->tcp.flags : 0;
}

LB_INLINE bool steady_packet(const __u8 *frame, struct plain_kind kind)
{
	return !(steady_flags(frame, kind) & (TCP_SYN | TCP_FIN | TCP_RST));
}

LB_INLINE bool steady_way(const struct xdp_md *ctx, struct plain_kind kind,
			  const struct lb_nat_way *way)
{
	const __u32 *ours = (const void *)way->macs, *theirs;
	const __be16 *tag;
	__u8 *start;

	/* Read afresh: the verifier cannot tell that a step back over the tag stays in the frame.
	 */
	if (!frame_reach(ctx, 2 * ETH_ALEN + VLAN_TAG, &start))
		return false;
	theirs = (const void *)start;
	tag = (const void *)(start + 2 * ETH_ALEN);
	return ours[0] == theirs[0] && ours[1] == theirs[1] && ours[2] == theirs[2] &&
	       (!RARELY(way->ifindex != ctx->ingress_ifindex) ||
		way->ifindex == nat_arrival(ctx)) &&
	       (way->tags[0] | way->tags[1] << 16) ==
		       (kind.tag_size ? nat_short_tag(tag[0], tag[1]) : 0);
}

/* Now and then a packet has to take the long way: for peers, for persistence, or to find that the
 * record has timed out. */
LB_INLINE bool steady_refresh(struct lb_nat_record *record, __u32 number, struct plain_kind kind,
			      enum lb_nat_side side, const struct lb_service *service)
{
	__u64 state = ONCE(record->state), tick = nat_tick();
	__s64 age = lb_nat_age(state, tick);

	if (!RARELY(age >= LB_NAT_LAG))
		return true;
	if (nat_is_news(number, tick, age, nat_idle_ticks(service->id, steady_kind(kind))) ||
	    (SERVICE_USES(service, LB_FEATURE_PERSISTENCE) &&
	     (tick ^ (tick - age)) >> NAT_PERSIST_SHIFT))
		return false;
	if (kind.family == 4 && NAT_SHORTCUTS)
		nat_make_shortcut(number, side, state, arena_offset(service));
	else
		nat_swap(record, state, lb_nat_seen_at(state, tick));
	return true;
}

/* `other` is the tuple of the side that the packet goes to. */
LB_INLINE void steady_rewrite(__u8 *frame, struct plain_kind kind, const struct lb_nat_tuple *other)
{
	union nat_transport *header = steady_transport(frame, kind.family);
	__u64 *words = steady_addresses(frame, kind.family), sum = 0;
	struct lb_nat_tuple out;

	lb_nat_reverse(other, &out);
#pragma unroll
	for (int i = 0; i < (kind.family == 4 ? 1 : 4); i++) {
		sum += sum_of_halves(~words[i]) + sum_of_halves(out.addresses[i]);
		words[i] = out.addresses[i];
	}
	if (kind.family == 4) {
		struct ip4_header *ip = (void *)(frame + ETH_HLEN);

		ip->ttl--;
		ip->checksum = checksum_add(ip->checksum, sum + sum_of_change(1, 0));
	} else {
		((struct ip6_header *)(frame + ETH_HLEN))->hop_limit--;
	}
	sum += sum_of_change(header->ports, out.ports);
	header->ports = out.ports;
	if (kind.protocol == LB_TCP)
		header->tcp.checksum = checksum_add(header->tcp.checksum, sum);
	else if (header->udp.checksum)
		header->udp.checksum = checksum_add(header->udp.checksum, sum) ?: 0xffff;
}

LB_INLINE void steady_address_back(__u8 *frame, const struct lb_nat_way *way)
{
	const __u32 *macs = (const void *)way->macs;
	__u64 first = macs[0] | (__u64)macs[1] << 32, rest = macs[2];

	*(__u64 *)frame = first >> 48 | rest << 16 | first << 48;
	*(__u32 *)(frame + 8) = first >> 16;
}

/* The untagged link header is already in its place. */
LB_INLINE bool steady_retag(struct xdp_md *ctx, struct plain_kind kind, const __u16 tags[2])
{
	if (RARELY(kind.tag_size) && bpf_xdp_adjust_head(ctx, VLAN_TAG))
		return false;
	return !RARELY(tags[0]) ||
	       ((!tags[1] || send_push_tag(ctx, tags[1])) && send_push_tag(ctx, tags[0]));
}

/* For a reply. A trace that wants it leaves it to the general path. */
LB_INLINE bool steady_service(const struct lb_nat_tuple *client, const struct lb_service **service)
{
	struct lb_flow flow = nat_flow_of(client);
	__u32 offset = service_of_briefly(&flow);

	return !RARELY(!offset) && ARENA_FIND(offset, service) &&
	       (*service)->features & 1 << LB_FEATURE_NAT &&
	       !(RARELY(arena()->tracing) && trace_selects(*service, &flow));
}

LB_INLINE bool steady_advance(const __u8 *frame, struct plain_kind kind, __u32 number,
			      enum lb_nat_side side, const struct lb_service *service)
{
	const struct tcp_header *tcp = &steady_transport(frame, kind.family)->tcp;

	return !SERVICE_USES(service, LB_FEATURE_PERSISTENCE) &&
	       nat_advance_plain(number, side, steady_flags(frame, kind),
				 kind.protocol == LB_TCP
					 ? tcp->sequence | (__u64)tcp->acknowledgement << 32
					 : 0);
}

/* For a packet that has been rewritten. */
LB_INLINE int steady_send(struct xdp_md *ctx, __u8 *frame, struct plain_kind kind,
			  enum lb_nat_side side, const struct lb_backend *backend,
			  const struct lb_nat_way *way)
{
	__u32 length = plain_inner(frame, kind.family).length;

	if (side == LB_NAT_CLIENT)
		write_ethernet(frame, backend, ether_type(kind.family));
	else
		steady_address_back(frame, way);
	if (RARELY(!steady_retag(ctx, kind, side == LB_NAT_CLIENT ? backend->tags : way->tags)))
		return report_outcome(LB_DROP_NO_HEADROOM, 0);
	if (side == LB_NAT_CLIENT)
		return send_off(ctx, backend, length);
	count_returned(backend, length);
	return send_action(ctx, way->ifindex);
}

/* Whether the packet can go on as its connection's others did. */
LB_INLINE bool steady_fits(const struct xdp_md *ctx, const __u8 *frame, struct plain_kind kind,
			   enum lb_nat_side side, const struct lb_backend *backend,
			   const struct lb_nat_way *way, __u32 mtu)
{
	__u32 length = plain_inner(frame, kind.family).length;

	if (side == LB_NAT_BACKEND)
		return length <= mtu && way->ifindex;
	return nat_keeps(backend, kind.protocol) && length <= backend->max_length &&
	       steady_way(ctx, kind, way);
}

/* By the record. A client's packet comes with its service's offset. */
LB_INLINE int nat_steady(struct xdp_md *ctx, struct plain_kind kind, enum lb_nat_side side,
			 __u32 offset)
{
	const struct lb_nat_tail *tail = NULL;
	const struct lb_service *service;
	const struct lb_backend *backend;
	struct lb_nat_record *record;
	struct lb_nat_tuple tuple;
	__u32 number;
	__u8 *frame;

	if (!NAT_ON || !steady_frame(ctx, kind, &frame))
		return NOT_PLAIN;
	if (RARELY(!steady_rewritable(frame, kind) ||
		   (side == LB_NAT_CLIENT && steady_flags(frame, kind) & TCP_SYN)))
		return NAT_UNSTEADY;
	tuple = steady_tuple(frame, kind);
	number = steady_candidate(&tuple);
	record = nat_record_at(false, number);
	if (RARELY(!record))
		return number > NAT_MASK && !NAT_OLD_RECORDS ? NAT_UNKNOWN : NAT_UNSTEADY;
	tuple = steady_tuple(frame, kind);
	if (RARELY((ONCE(record->state) & LB_NAT_KIND) != steady_kind(kind) ||
		   !nat_has_tuple(false, record, number, side, &tuple)))
		return NAT_UNSTEADY;
	if (kind.family == 6 && RARELY(!(tail = nat_tail_at(false, number, LB_NAT_IP6))))
		return NAT_UNSTEADY;
	lb_nat_tuple_of(record, tail, steady_kind(kind), LB_NAT_CLIENT, &tuple);
	if (RARELY(side == LB_NAT_CLIENT ? !ARENA_FIND(offset, &service)
					 : !steady_service(&tuple, &service)))
		return NAT_UNSTEADY;
	lb_nat_tuple_of(record, tail, steady_kind(kind), LB_NAT_BACKEND, &tuple);
	backend = backend_at(service, record->seat);
	if (RARELY(!nat_has_seat(service, record, &tuple) ||
		   !steady_fits(ctx, frame, kind, side, backend, &record->way, record->mtu)))
		return NAT_UNSTEADY;
	if (steady_packet(frame, kind) && steady_state(ONCE(record->state), kind, side)
		    ? !steady_refresh(record, number, kind, side, service)
		    : !steady_advance(frame, kind, number, side, service))
		return NAT_UNSTEADY;
	REREAD();
	lb_nat_tuple_of(record, tail, steady_kind(kind), !side, &tuple);
	steady_rewrite(frame, kind, &tuple);
	return steady_send(ctx, frame, kind, side, backend, &record->way);
}

/* By a shortcut, for IPv4. NAT_NO_SHORTCUT leaves the packet to nat_steady(). */
LB_INLINE int nat_take_shortcut(struct xdp_md *ctx, struct plain_kind kind, enum lb_nat_side side,
				__u32 offset)
{
	struct lb_nat_tuple tuple, other = { .kind = steady_kind(kind) };
	const struct lb_nat_known_way *known;
	struct lb_nat_shortcut *shortcut;
	const struct lb_service *service;
	const struct lb_backend *backend;
	struct lb_nat_way way;
	__u32 seat, digest;
	__u8 *frame;

	if (!NAT_SHORTCUTS || !steady_frame(ctx, kind, &frame))
		return NOT_PLAIN;
	if (RARELY(!steady_packet(frame, kind) || !steady_rewritable(frame, kind)))
		return side == LB_NAT_CLIENT && steady_flags(frame, kind) & TCP_SYN
			       ? NAT_UNSTEADY
			       : NAT_NO_SHORTCUT;
	tuple = steady_tuple(frame, kind);
	if (RARELY(!nat_find_shortcut(&tuple, &shortcut)))
		return NAT_NO_SHORTCUT;
	other.addresses[0] = ONCE(shortcut->addresses);
	other.ports = ONCE(shortcut->ports);
	seat = ONCE(shortcut->seat);
	digest = ONCE(shortcut->way);
	known = nat_known_way(digest);
	if (RARELY(!known || ONCE(shortcut->tag) != lb_nat_tag(&arena()->secret, &tuple) ||
		   (side == LB_NAT_CLIENT ? !ARENA_FIND(offset, &service)
					  : !steady_service(&other, &service))))
		return NAT_NO_SHORTCUT;
	backend = backend_at(service, seat);
	way = known->way;
	tuple = steady_tuple(frame, kind);
	if (RARELY(seat >= service->seat_count ||
		   !lb_nat_is_sender(backend, side == LB_NAT_CLIENT ? &other : &tuple) ||
		   !steady_fits(ctx, frame, kind, side, backend, &way, known->mtu) ||
		   ONCE(known->digest) != digest))
		return NAT_NO_SHORTCUT;
	steady_rewrite(frame, kind, &other);
	return steady_send(ctx, frame, kind, side, backend, &way);
}
