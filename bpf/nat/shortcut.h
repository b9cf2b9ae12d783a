/* Makes and finds the shortcuts of established IPv4 connections: see include/nat_table.h.
 *
 * A connection gets one only when a packet finds its record's time stale, so short connections pay
 * nothing for them. A shortcut in use is never displaced: a table with more busy connections than
 * shortcuts serves some of them by their records, and does not thrash. */
#pragma once

#include "table.h"

enum {
	NAT_BEING_WRITTEN = 1,
	NAT_PAGE_WAYS = LB_NAT_PAGE / sizeof(struct lb_nat_known_way),
	NAT_PERSIST_SHIFT = 10, /* persistence hears of a busy connection about once a second */
};

LB_INLINE struct lb_nat_known_way *nat_known_way(__u32 digest)
{
	__u32 page = LB_NAT_CURSOR_PAGES + (digest >> 16) % LB_NAT_WAY_PAGES;
	struct lb_nat_known_way *ways = bpf_map_lookup_elem(&nat_pages, &page);

	return ways ? &ways[(digest >> 24) % NAT_PAGE_WAYS] : NULL;
}

LB_INLINE bool nat_shortcut_has_ended(const struct lb_nat_shortcut *shortcut, __u32 tick)
{
	return ONCE(shortcut->until) - tick > 2 * LB_NAT_MOST_LAG;
}

LB_INLINE bool nat_pick_shortcut(__u64 hash, __u64 tag, bool in_front,
				 struct lb_nat_shortcut **found)
{
	struct lb_nat_shortcuts *shortcuts = nat_shortcuts_at(hash, in_front);
	__u64 differs;

	if (RARELY(!shortcuts))
		return false;
	differs = ONCE(shortcuts->pair[0].tag) ^ tag;
	differs |= -differs; /* in the top bit; a branch would often be mispredicted */
	OPAQUE(differs);
	*found = &shortcuts->pair[differs >> 63];
	return ONCE((*found)->tag) == tag;
}

/* Finds one that has not ended, and notes its use. It may be rewritten while the caller reads it.
 */
LB_INLINE bool nat_find_shortcut(const struct lb_nat_tuple *tuple, struct lb_nat_shortcut **found)
{
	__u64 hash = lb_nat_hash(&arena()->secret, tuple),
	      tag = lb_nat_tag(&arena()->secret, tuple);
	__u64 tick;

	if (!nat_pick_shortcut(hash, tag, true, found) &&
	    RARELY(!nat_pick_shortcut(hash, tag, false, found)))
		return false;
	tick = nat_tick();
	if (RARELY(nat_shortcut_has_ended(*found, tick)))
		return false;
	if ((*found)->glimpse != (__u16)(tick >> LB_NAT_GLIMPSE_SHIFT))
		(*found)->glimpse = tick >> LB_NAT_GLIMPSE_SHIFT;
	return true;
}

/* Gives the digest under which the record's way back is now known, or 0. */
LB_INLINE __u32 nat_share_way(const struct lb_nat_record *record)
{
	const __u32 *words = (const void *)&record->way;
	__u64 hash = lb_mix((words[0] | (__u64)words[1] << 32) ^ arena()->secret.word[0]);
	struct lb_nat_known_way *known;
	__u32 digest, was;

	hash = lb_mix((hash ^ hash >> 32) + (words[2] | (__u64)words[3] << 32));
	digest = lb_mix((hash ^ hash >> 32) + (words[4] | (__u64)record->mtu << 32)) >> 32 | 2;
	known = nat_known_way(digest);
	if (!known)
		return 0;
	was = ONCE(known->digest);
	if (was == digest)
		return digest;
	if (was == NAT_BEING_WRITTEN ||
	    __sync_val_compare_and_swap(&known->digest, was, NAT_BEING_WRITTEN) != was)
		return 0;
	known->way = record->way;
	known->mtu = record->mtu;
	__sync_lock_test_and_set(&known->digest, digest);
	return digest;
}

/* One of a pair of the tuple's that is now ours to write, or NULL. */
LB_INLINE struct lb_nat_shortcut *nat_claim_shortcut(const struct lb_nat_tuple *tuple, __u32 tick,
						     bool in_front)
{
	struct lb_nat_shortcuts *shortcuts =
		nat_shortcuts_at(lb_nat_hash(&arena()->secret, tuple), in_front);
	__u64 tag = lb_nat_tag(&arena()->secret, tuple), was;
	struct lb_nat_shortcut *shortcut;

	if (!shortcuts)
		return NULL;
	shortcut = &shortcuts->pair[0];
	was = ONCE(shortcut->tag);
	if (ONCE(shortcuts->pair[1].tag) == tag ||
	    (was && was != tag && !nat_shortcut_has_ended(shortcut, tick))) {
		shortcut = &shortcuts->pair[1];
		was = ONCE(shortcut->tag);
	}
	if (was == NAT_BEING_WRITTEN ||
	    (was && was != tag && !nat_shortcut_has_ended(shortcut, tick)))
		return NULL;
	return __sync_val_compare_and_swap(&shortcut->tag, was, NAT_BEING_WRITTEN) == was ? shortcut
											  : NULL;
}

LB_INLINE __u32 nat_shortcut_lifetime(const struct lb_service *service, __u64 state)
{
	__u32 lag = nat_idle_ticks(service->id, state) >> LB_REFRESH_SHIFT;
	__u32 most = SERVICE_USES(service, LB_FEATURE_PERSISTENCE) ? 1 << NAT_PERSIST_SHIFT
								   : LB_NAT_MOST_LAG;

	return lag < most ? lag : most;
}

/* Refreshes a record that a packet of this side has found in this state, and tries to give that
 * side a shortcut. Whoever changes the record meanwhile either sees the shortcut, or is seen here.
 */
LB_STEP nat_make_shortcut(__u32 number, __u64 side, __u64 state, __u32 offset)
{
	struct lb_nat_record *record = nat_record_at(false, number);
	struct lb_nat_tuple tuple = { .kind = state & LB_NAT_UDP };
	struct lb_nat_shortcut *shortcut;
	const struct lb_service *service;
	__u64 tick = nat_tick();
	__u32 lifetime;

	if (!NAT_SHORTCUTS || !record || !ARENA_FIND(offset, &service))
		return 0;
	lifetime = nat_shortcut_lifetime(service, state);
	if (lifetime > LB_NAT_LAG && lifetime > record->lag)
		record->lag = lifetime;
	if (!nat_swap(record, state, lb_nat_seen_at(state, tick)) || lifetime <= LB_NAT_LAG)
		return 0;
	tuple.addresses[0] = record->addresses[side & 1];
	tuple.ports = record->ports[side & 1];
	shortcut =
		nat_claim_shortcut(&tuple, tick, true) ?: nat_claim_shortcut(&tuple, tick, false);
	if (!shortcut)
		return 0;
	shortcut->addresses = record->addresses[~side & 1];
	shortcut->ports = record->ports[~side & 1];
	shortcut->way = nat_share_way(record);
	shortcut->until = tick + lifetime;
	shortcut->seat = record->seat;
	shortcut->glimpse = tick >> LB_NAT_GLIMPSE_SHIFT;
	__sync_lock_test_and_set(&shortcut->tag,
				 shortcut->way ? lb_nat_tag(&arena()->secret, &tuple) : 0);
	if ((ONCE(record->state) ^ state) & LB_NAT_FLAGS)
		ONCE(shortcut->tag) = 0;
	return 0;
}
