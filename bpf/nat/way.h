/* The two ends of a connection: the backend's seat, and the way back to the client. */
#pragma once

#include "../ingress.h"
#include "../send.h"
#include "table.h"

enum {
	NAT_SEAT_RUN = 64
};

LB_INLINE bool nat_keeps(const struct lb_backend *backend, enum lb_protocol protocol)
{
	return backend->alive >> protocol & 1;
}

/* The port is left out, so that connections outlast a change of `backend_port`. */
LB_INLINE bool nat_has_seat(const struct lb_service *service, const struct lb_nat_record *record,
			    const struct lb_nat_tuple *reply)
{
	return record->service_id == service->id && record->seat < service->seat_count &&
	       lb_nat_is_sender(backend_at(service, record->seat), reply);
}

LB_STEP nat_search_seats(const struct lb_nat_tuple *reply, __u32 offset, __u32 first)
{
	const struct lb_service *service;

	if (!NAT_ON || !reply || !ARENA_FIND(offset, &service))
		return LB_NOBODY;
#pragma nounroll
	for (__u32 i = 0; i < NAT_SEAT_RUN && first + i < service->seat_count; i++) {
		const struct lb_backend *backend = backend_at(service, first + i);

		if (lb_nat_is_sender(backend, reply) &&
		    (!backend->port || backend->port == (__u16)reply->ports))
			return first + i;
	}
	return LB_NOBODY;
}

/* The seat of the connection's backend, or LB_NOBODY. A service that has been renamed, or has
 * taken over another's address, has other seats, and the record learns its new one. */
LB_STEP nat_seat(struct nat_work *work, __u32 offset)
{
	const struct lb_service *service;
	struct lb_nat_record *record;
	__u32 seat = LB_NOBODY;

	if (!NAT_ON || !work || !ARENA_FIND(offset, &service))
		return LB_NOBODY;
	if (nat_has_seat(service, &work->record, &work->tuples[LB_NAT_BACKEND]))
		return work->record.seat;
	record = nat_record_at(false, work->number);
	if (!record || work->record.service_id == service->id)
		return LB_NOBODY;
#pragma nounroll
	for (__u32 first = 0; first < LB_MAX_SEATS && first < service->seat_count;
	     first += NAT_SEAT_RUN) {
		seat = nat_search_seats(&work->tuples[LB_NAT_BACKEND], offset, first);
		if (seat)
			break;
	}
	record->seat = work->record.seat = seat;
	record->service_id = work->record.service_id = service->id;
	return seat;
}

/* From a tag's type and its second half, as they stand in a frame. */
LB_INLINE __u16 nat_short_tag(__be16 type, __be16 control)
{
	return (bpf_ntohs(control) & LB_TAG_ID) |
	       (type == bpf_htons(ETH_P_8021AD) ? LB_TAG_8021AD : LB_TAG_8021Q);
}

/* Of a bond's port, the bond: replies must not depend on the port by which the client last came. */
LB_INLINE __u32 nat_arrival(const struct xdp_md *ctx)
{
	__u32 arrival = ctx->ingress_ifindex;
	const struct lb_ingress *ingress = ingress_of(arrival);

	return RARELY(ingress->bond) && ingress->ifindex == arrival ? ingress->bond : arrival;
}

LB_INLINE bool nat_read_way(struct xdp_md *ctx, __u32 link_size, struct lb_nat_way *way)
{
	struct {
		__u32 macs[3];
		__be16 tags[MAX_TAGS][2];
	} link, *start = frame_start(ctx, sizeof(link));

	if (start)
		link = *start;
	else if (!FRAME_READ(ctx, 0, &link))
		return false;
#pragma unroll
	for (int i = 0; i < 3; i++)
		((__u32 *)way->macs)[i] = link.macs[i];
	way->ifindex = nat_arrival(ctx);
	way->tags[0] = link_size > ETH_HLEN ? nat_short_tag(link.tags[0][0], link.tags[0][1]) : 0;
	way->tags[1] = link_size > ETH_HLEN + VLAN_TAG
			       ? nat_short_tag(link.tags[1][0], link.tags[1][1])
			       : 0;
	return true;
}

/* Of the interface that the packet came in on. */
LB_INLINE __u16 nat_read_mtu(struct xdp_md *ctx)
{
	__u32 mtu = 0;

	bpf_check_mtu(ctx, 0, &mtu, 0, 0);
	return mtu && mtu < 0xffff ? mtu : 0xffff;
}

/* Replies follow the client's latest packet, so they survive a router's fail-over or our own. */
LB_STEP nat_learn_way(struct xdp_md *ctx, struct nat_work *work, __u32 link_size, __u32 is_stale)
{
	struct lb_nat_record *record = work ? nat_record_at(false, work->number) : NULL;
	struct lb_nat_way way;
	const __u32 *now = (const void *)&way, *was;
	bool has_moved;

	if (!NAT_ON || !record || !nat_read_way(ctx, link_size, &way))
		return 0;
	was = (const void *)&work->record.way;
	has_moved = (now[0] ^ was[0]) | (now[1] ^ was[1]) | (now[2] ^ was[2]) | (now[3] ^ was[3]) |
		    (now[4] ^ was[4]);
	if (has_moved || is_stale)
		record->mtu = nat_read_mtu(ctx);
	if (has_moved) {
		record->way = way;
		nat_end_shortcuts(record, work->in.kind);
	}
	return 0;
}

/* A peer's record may not know our MAC, which is then the one that the reply was sent to. */
LB_STEP nat_path_back(struct xdp_md *ctx, struct nat_work *work)
{
	const struct lb_nat_way *way;
	const __u16 *ours;

	if (!NAT_ON || !work)
		return 0;
	way = &work->record.way;
	ours = (const void *)way->macs;
	__builtin_memcpy(work->path.macs, way->macs + ETH_ALEN, ETH_ALEN);
	if (ours[0] | ours[1] | ours[2])
		__builtin_memcpy(work->path.macs + ETH_ALEN, ours, ETH_ALEN);
	else
		bpf_xdp_load_bytes(ctx, 0, work->path.macs + ETH_ALEN, ETH_ALEN);
	work->path.method = LB_SEND_NAT;
	work->path.max_length = work->record.mtu;
	work->path.ifindex = way->ifindex;
	work->path.tags[0] = way->tags[0];
	work->path.tags[1] = way->tags[1];
	return 0;
}
