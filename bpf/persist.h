/* Persistence: a record in the flow table for each client, which its new flows follow. It is on
 * probation until the client has completed a connection. Packets of open flows keep it alive
 * whenever they refresh their own records, which they do often enough for both. */
#pragma once

#include "track.h"

/* What a packet says about its client. */
enum client_event {
	CLIENT_ONLY_ASKS,
	CLIENT_LEAVES,    /* the end of a connection, which makes no record */
	CLIENT_TRIES,     /* what a forged packet can do too */
	CLIENT_CONNECTED, /* a packet of an established flow */
};

LB_INLINE bool seat_keeps_clients(const struct lb_service *service, __u32 seat)
{
	return seat < service->seat_count && backend_at(service, seat)->alive & LB_KEEPS_CLIENTS;
}

/* A new flow may be all that UDP ever shows, so there a client's second one confirms it. */
LB_INLINE __u32 client_phase(__u64 state, __u32 event, const struct lb_flow *flow)
{
	bool confirmed = event == CLIENT_CONNECTED || lb_state_stage(state) == LB_STAGE_OPEN ||
			 (state && event == CLIENT_TRIES && flow->protocol == IPPROTO_UDP);

	return lb_phase(LB_KIND_CLIENT, confirmed ? LB_STAGE_OPEN : LB_STAGE_ONCE);
}

/* For a client with a record, given a seat with the event. Gives the client's seat, which becomes
 * the given one if its own cannot take it; or -1 if the record is dead or gone. */
LB_STEP client_known(__u32 place, __u64 tag, __u32 offset, __u32 given, const struct lb_flow *flow)
{
	__u32 seat = seat_in(given), event = number_in(given);
	struct found_record found = { .place = place };
	const struct lb_service *service;
	__u64 state;

	if (!FEATURE_ON(LB_FEATURE_PERSISTENCE) || !flow || !ARENA_FIND(offset, &service) ||
	    !record_read_live(service, tag, &found))
		return -1;
	if (seat_keeps_clients(service, lb_state_seat(found.state)))
		seat = lb_state_seat(found.state);
	else if (event < CLIENT_TRIES || !seat_keeps_clients(service, seat))
		return seat;
	state = lb_state(tick_now(), service->id, seat, client_phase(found.state, event, flow));
	if (event != CLIENT_ONLY_ASKS &&
	    (lb_states_differ(found.state, state | LB_KEYED) ||
	     lb_state_age(found.state, tick_now()) > record_idle_ticks(state) >> LB_REFRESH_SHIFT))
		record_change(&found, state, flow);
	return seat;
}

/* Given a seat with the event. Gives the seat of the flow's client, which gets the given one if it
 * has none. */
LB_STEP client_seat(__u32 offset, const struct lb_flow *flow, __u32 given)
{
	const struct lb_service *service;
	struct lb_flow client;
	int place, seat;
	__u64 tag;

	if (!FEATURE_ON(LB_FEATURE_PERSISTENCE) || !flow || !ARENA_FIND(offset, &service))
		return given;
	client = lb_client_flow(service, flow);
	tag = flow_tag(&client, 0);
	place = record_locate(service, tag);
	seat = place < 0 ? -1 : client_known(place, tag, arena_offset(service), given, flow);
	if (seat >= 0)
		return seat;
	if (number_in(given) >= CLIENT_TRIES && seat_keeps_clients(service, seat_in(given)))
		record_insert(tag,
			      lb_state(tick_now(), service->id, seat_in(given),
				       client_phase(0, number_in(given), flow)),
			      flow, RECORD_WANTED);
	return given;
}

LB_INLINE __u32 persist(const struct lb_service *service, const struct lb_flow *flow, __u32 seat,
			enum client_event event)
{
	return seat_in(client_seat(arena_offset(service), flow, seat_with(seat, event)));
}

/* The seat for a new connection whose slot has this owner. */
LB_INLINE __u32 persist_choose(const struct lb_service *service, const struct lb_flow *flow,
			       __u32 owner)
{
	return SERVICE_USES(service, LB_FEATURE_PERSISTENCE)
		       ? persist(service, flow, owner, CLIENT_TRIES)
		       : owner;
}

/* For an established connection: when it becomes one, and then now and again. */
LB_INLINE void persist_keep(const struct lb_service *service, const struct lb_flow *flow,
			    __u32 seat)
{
	if (SERVICE_USES(service, LB_FEATURE_PERSISTENCE))
		persist(service, flow, seat, CLIENT_CONNECTED);
}
