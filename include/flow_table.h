/* The flow table: an array of cache-line buckets that all CPUs and the daemon share.
 *
 * A flow has five buckets, tried in order. The first lies in a small front part, which keeps a
 * modest number of flows in the cache and the TLB; the others are two pairs in the main part.
 * `state` changes only by compare-and-swap. */
#pragma once

#include <linux/types.h>

#include "layout.h"

enum {
	LB_WAYS = 4,
	LB_FLOW_PROBES = 5,
	LB_SLOT_MASK = (1 << 21) - 1,
	LB_FRONT_SHIFT = 7,   /* the front is about 1/128 of the buckets */
	LB_BUCKET_GRAIN = 64, /* their number is a multiple of this */
	LB_REFRESH_SHIFT = 5, /* `seen` lags by at most 1/32 of the idle timeout */
};

enum lb_phase {
	LB_PHASE_UDP,
	LB_PHASE_SYN,
	LB_PHASE_OPEN,
	LB_PHASE_CLOSING
};

struct lb_record {
	__u64 tag;   /* a secret hash of the flow, with its slot in the bits of LB_SLOT_MASK */
	__u64 state; /* seen:35 service id:13 seat:14 phase:2, from the top; 0: empty */
};

struct lb_bucket {
	struct lb_record way[LB_WAYS];
};

LB_INLINE __u64 lb_state(__u64 tick, __u32 service_id, __u32 seat, enum lb_phase phase)
{
	return tick << 29 | service_id << 16 | seat << 2 | phase;
}

LB_INLINE __u64 lb_state_tick(__u64 state)
{
	return state >> 29;
}

LB_INLINE enum lb_phase lb_state_phase(__u64 state)
{
	return state & 3;
}

LB_INLINE __u32 lb_state_seat(__u64 state)
{
	return state >> 2 & (LB_MAX_SEATS - 1);
}

LB_INLINE __u32 lb_state_service(__u64 state)
{
	return state >> 16 & (LB_SERVICE_IDS - 1);
}

LB_INLINE enum lb_protocol lb_state_protocol(__u64 state)
{
	return lb_state_phase(state) == LB_PHASE_UDP ? LB_UDP : LB_TCP;
}

/* In ticks; negative if another CPU has read the clock later. */
LB_INLINE __s64 lb_state_age(__u64 state, __u64 tick)
{
	return (__s64)((tick - lb_state_tick(state)) << 29) >> 29;
}

/* The age past which a record is dead. */
LB_INLINE __s64 lb_lifetime(__u32 idle_ticks)
{
	return (__s64)idle_ticks + (idle_ticks >> LB_REFRESH_SHIFT);
}

/* Depends on no bit of the slot, so a record can be found after a change of geometry. */
LB_INLINE __u32 lb_bucket_index(__u64 tag, __u32 probe, __u32 buckets)
{
	__u32 front = ((buckets >> LB_FRONT_SHIFT) + 2) & ~1U;
	__u64 fraction = probe < 3 ? tag >> 32 : (__u32)(tag >> 21) * 0x9e3779b1U;

	if (probe == 0)
		return fraction * front >> 32;
	return (front + (__u32)(fraction * (buckets - front) >> 32)) ^ (~probe & 1);
}

/* Where the pieces of one fragmented datagram go. */
struct lb_datagram_key {
	__u64 client[2], service[2];
	__be32 id;
	__u8 family;
	__u8 protocol; /* 0 for IPv6, whose pieces need not agree on it */
	__u16 reserved;
};

struct lb_datagram {
	__u64 seen;
	struct lb_decision decision; /* of the piece that came first; no service: the host's */
	__u32 received, total;       /* bytes; the record goes when they meet */
	__be16 client_port, service_port;
	__u16 service_id;
	__u8 has_ports;
	__u8 protocol;
};
