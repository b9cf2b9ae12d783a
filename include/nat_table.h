/* The table of NAT connections, which all CPUs and the daemon share with no lock.
 *
 * A connection has one record, which holds both its tuples: that of the client's packets and that
 * of the backend's, each as they arrive. The index leads to it from either. To translate a packet
 * is to give it the other tuple, reversed. All that IPv4 needs lies in one cache line; the rest of
 * IPv6's addresses is in a tail with the same number.
 *
 * `state` changes only by compare-and-swap. Whoever swaps a record's state for one without
 * LB_NAT_LIVE owns the record and its index entries. An owner enters both tuples and then looks for
 * each again: if two have entered the same tuple at once, at least one sees that and gives way.
 *
 * Index and record are two trips to memory, one after the other. So where no service has IPv6, the
 * tails' share of the memory holds shortcuts instead: for a while, each has all that one side of an
 * established connection needs. Whoever changes a record that has a `lag` removes its shortcuts.
 *
 * These types are pinned state: see LB_LAYOUT_VERSION. */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#include "layout.h"

enum lb_nat_side {
	LB_NAT_CLIENT,
	LB_NAT_BACKEND,
	LB_NAT_SIDES
};

/* The low byte is enum nat_progress. */
enum lb_nat_flag {
	LB_NAT_ANSWERED = 1,
	LB_NAT_OPEN = 2,
	LB_NAT_CLIENT_FIN = 4,
	LB_NAT_BACKEND_FIN = 8,
	LB_NAT_RESET = 16,
	LB_NAT_PROXIED = 32,
	LB_NAT_HEADER_DUE = 64,
	LB_NAT_REMOTE = 128,
	LB_NAT_UDP = 256,
	LB_NAT_IP6 = 512,
	LB_NAT_LIVE = 1024,
	LB_NAT_OWNED = 2048,

	LB_NAT_FINS = LB_NAT_CLIENT_FIN | LB_NAT_BACKEND_FIN,
	LB_NAT_KIND = LB_NAT_UDP | LB_NAT_IP6,
	LB_NAT_FLAGS = 4095,
};

/* The bits of lb_service.nat. */
enum {
	LB_NAT_SOURCE_TOO = 1,
	LB_NAT_PROXY = 2
};

/* The feature's maps and numbers. */
enum lb_nat_map {
	LB_NAT_INDEX,
	LB_NAT_RECORDS,
	LB_NAT_TAILS,
	LB_NAT_SHORTCUTS,
	LB_NAT_PAGES, /* the ports' cursors, the shortcuts' ways, and a page for each CPU to work in
		       */
};

enum lb_nat_number {
	LB_NAT_BUCKETS,
	LB_NAT_MASK
};

enum {
	LB_NAT_WAYS = 32,
	/* The table grows in steps: so many records and buckets for so much of `max_flows`. With
	 * the spare records, a few tries at random find room for the last connection. */
	LB_NAT_STEP_FLOWS = 32,
	LB_NAT_STEP_RECORDS = 36,
	LB_NAT_STEP_BUCKETS = 7,
	LB_NAT_STEP_PAIRS = 29, /* of shortcuts */
	LB_NAT_BUCKET_BITS = LB_NAT_WAYS * 32,

	LB_NAT_PAGE = 1024,
	LB_NAT_CURSOR_PAGES = 4,
	LB_NAT_WAY_PAGES = 8,
	LB_NAT_SHARED_PAGES = LB_NAT_CURSOR_PAGES + LB_NAT_WAY_PAGES,
	LB_NAT_GLIMPSE_SHIFT = 6,
	LB_NAT_FRONT_SHIFT = 6,
	LB_NAT_SOURCES = 64,
	LB_NAT_RANGES = 4,
	LB_NAT_CHECK_SHIFT = 12,
	LB_NAT_SEEN_SHIFT = 28,

	/* In ticks. */
	LB_NAT_LAG = 64,         /* of `seen` behind the last packet, at most */
	LB_NAT_MOST_LAG = 30000, /* the same, behind a packet that took a shortcut */
	LB_NAT_QUIET = 500,      /* by now a TCP segment would have had its answer */
	LB_NAT_OWNED_LIFETIME = 2000,
	LB_NAT_HANDSHAKE_LIFETIME = 62000, /* a client's SYNs come up to 64 s apart */
	LB_NAT_CLOSED_LIFETIME = 58000,    /* the backend's TIME_WAIT */
};

/* Source and destination as they stand in the headers. IPv4's addresses fill the first word. */
struct lb_nat_tuple {
	__u64 addresses[4];
	__u32 ports;
	__u32 kind; /* LB_NAT_KIND */
};

/* How replies reach the client. */
struct lb_nat_way {
	__u8 macs[12]; /* as in the client's frames: ours, then the sender's. Ours may be zero */
	__u32 ifindex; /* 0: the interface that the reply came in on */
	__u16 tags[2]; /* as in struct lb_backend */
};

struct lb_nat_record {
	/* seen:36 check:16 flags:12, from the top; 0: free. `check` is the upper half of the
	 * acknowledgement that ends the handshake. */
	__u64 state;
	__u64 addresses[LB_NAT_SIDES];
	__u32 ports[LB_NAT_SIDES];
	struct lb_nat_way way;
	__u32 stream_start; /* the client's first sequence number after its SYN */
	__u16 mtu;          /* of the way back */
	__u16 service_id;
	__u16 seat; /* a hint: the tuple says who the backend is */
	__u16 lag;  /* in ticks: for how long after `seen` it may have shortcuts */
};

struct lb_nat_tail {
	__u64 addresses[LB_NAT_SIDES][3];
};

struct lb_nat_shortcut {
	__u64 tag;       /* lb_nat_tag() of the packet's tuple; 0: none; 1: being written */
	__u64 addresses; /* with `ports`, the other side's tuple */
	__u32 ports;
	__u32 way;   /* the digest of a struct lb_nat_known_way */
	__u32 until; /* a tick */
	__u16 seat;
	__u16 glimpse; /* when a packet last took it: the tick >> LB_NAT_GLIMPSE_SHIFT */
};

struct lb_nat_shortcuts {
	struct lb_nat_shortcut pair[2];
};

/* Most clients come by one of a few routers, so shortcuts share their ways back. */
struct lb_nat_known_way {
	__u32 digest; /* gives its place; 0: none; 1: being written */
	__u32 mtu;
	struct lb_nat_way way;
	__u32 reserved;
};

/* An entry is a record's number, from 1, under the bits of its tuple's hash that the number leaves
 * free; 0: none. After the buckets comes a bit for each record, set when peers should hear of it.
 */
union lb_nat_bucket {
	__u32 entries[LB_NAT_WAYS];
	__u64 words[LB_NAT_WAYS / 2];
};

/* Where a service's new connections are sent from: the part of the arena that its word names. */
struct lb_nat_pool {
	__u32 source_count; /* 0: the source of the route to each backend */
	__u32 port_count, port_step;
	__u32 reserved;
	struct lb_nat_range {
		__u16 first, count;
	} ranges[LB_NAT_RANGES];
	__u64 sources[LB_NAT_SOURCES][2];
};

/* The feature's words in the arena's header. */
struct lb_nat_control {
	__u32 hand; /* counts the records tried, which are given out in turn */
	__u8 share_index, share_count, note_changes, catching_up;
};

_Static_assert(sizeof(struct lb_nat_record) == 64, "pinned layout");
_Static_assert(sizeof(struct lb_nat_shortcuts) == 64, "pinned layout");
_Static_assert(sizeof(struct lb_nat_known_way) == 32, "pinned layout");
_Static_assert(sizeof(struct lb_nat_tail) == 48, "pinned layout");
_Static_assert(sizeof(union lb_nat_bucket) == 128, "pinned layout");
_Static_assert(sizeof(struct lb_nat_pool) == 32 + 1024, "pinned layout");

LB_INLINE struct lb_nat_control *lb_nat_control(struct lb_header *header)
{
	return (struct lb_nat_control *)header->words[LB_FEATURE_NAT];
}

LB_INLINE __u32 lb_nat_buckets(__u32 records)
{
	return records / LB_NAT_STEP_RECORDS * LB_NAT_STEP_BUCKETS;
}

/* Covers every record's number. */
LB_INLINE __u32 lb_nat_mask(__u32 records)
{
	records |= records >> 1;
	records |= records >> 2;
	records |= records >> 4;
	records |= records >> 8;
	return records | records >> 16;
}

LB_INLINE __u64 lb_nat_state(__u64 tick, __u32 check, __u32 flags)
{
	return tick << LB_NAT_SEEN_SHIFT | check << LB_NAT_CHECK_SHIFT | flags;
}

LB_INLINE __u16 lb_nat_check(__u64 state)
{
	return state >> LB_NAT_CHECK_SHIFT;
}

LB_INLINE __u64 lb_nat_seen_at(__u64 state, __u64 tick)
{
	return tick << LB_NAT_SEEN_SHIFT | (state & ((1 << LB_NAT_SEEN_SHIFT) - 1));
}

/* In ticks; negative if another CPU has read the clock later, or a peer has dated it ahead. */
LB_INLINE __s64 lb_nat_age(__u64 state, __u64 tick)
{
	return (__s64)((tick - (state >> LB_NAT_SEEN_SHIFT)) << LB_NAT_SEEN_SHIFT) >>
	       LB_NAT_SEEN_SHIFT;
}

LB_INLINE bool lb_nat_is_closed(__u64 state)
{
	return state & LB_NAT_RESET || (state & LB_NAT_FINS) == LB_NAT_FINS;
}

/* The age past which a record is dead. An owner that has not let go by then was killed. */
LB_INLINE __s64 lb_nat_lifetime(__u64 state, __u32 idle_ticks)
{
	__u32 most = ~0U;

	if (!(state & LB_NAT_LIVE))
		return LB_NAT_OWNED_LIFETIME;
	if (lb_nat_is_closed(state))
		most = LB_NAT_CLOSED_LIFETIME;
	else if (!(state & (LB_NAT_OPEN | LB_NAT_UDP)))
		most = LB_NAT_HANDSHAKE_LIFETIME;
	return (__s64)(idle_ticks < most ? idle_ticks : most) + LB_NAT_LAG;
}

/* How readily a record gives its place, or its port, to a new connection. Between these two it is
 * the age of one that is not established, or has just closed: the oldest goes first. */
enum {
	LB_NAT_KEPT = 0,
	LB_NAT_SPENT = 1 << 30
};

LB_INLINE __u32 lb_nat_weakness(__u64 state, __u64 tick, __u32 idle_ticks)
{
	__s64 age = lb_nat_age(state, tick);

	if (!state || age > lb_nat_lifetime(state, idle_ticks))
		return LB_NAT_SPENT;
	if (!(state & LB_NAT_LIVE) || (state & LB_NAT_OPEN && !lb_nat_is_closed(state)))
		return LB_NAT_KEPT;
	if (age > LB_NAT_QUIET && !(state & LB_NAT_UDP))
		return LB_NAT_SPENT;
	return age < 0 ? 1 : age + 1;
}

/* The upper half picks the bucket. Of the lower, the top bits go into the entry and the lowest say
 * where in the bucket the search starts. */
LB_INLINE __u64 lb_nat_hash(const struct lb_hash_key *secret, const struct lb_nat_tuple *tuple)
{
	__u64 x = lb_mix(tuple->addresses[0] ^ secret->word[0]);

	if (tuple->kind & LB_NAT_IP6) {
		x = lb_mix((x ^ x >> 32) + tuple->addresses[1]);
		x = lb_mix((x ^ x >> 32) + tuple->addresses[2]);
		x = lb_mix((x ^ x >> 32) + tuple->addresses[3]);
	}
	x = lb_mix(((x ^ x >> 32) + secret->word[1]) ^ (tuple->ports | (__u64)tuple->kind << 32));
	return x ^ x >> 32;
}

/* For IPv4. Two tuples with the same addresses never share one; others do once in 2^64. */
LB_INLINE __u64 lb_nat_tag(const struct lb_hash_key *secret, const struct lb_nat_tuple *tuple)
{
	return lb_mix(tuple->addresses[0] ^ secret->word[0]) +
	       (tuple->ports | (__u64)tuple->kind << 32);
}

LB_INLINE __u32 lb_nat_bucket_of(__u64 hash, __u32 buckets)
{
	return (hash >> 32) * buckets >> 32;
}

/* A tuple has two pairs of shortcuts. The one that is tried first lies in a small front part, which
 * keeps a modest number of connections in the cache and the TLB. */
LB_INLINE __u32 lb_nat_pair_of(__u64 hash, __u32 pairs, bool in_front)
{
	__u32 front = (pairs >> LB_NAT_FRONT_SHIFT) + 1;

	return in_front ? lb_nat_bucket_of(hash, front)
			: front + lb_nat_bucket_of(hash, pairs - front);
}

LB_INLINE __u32 lb_nat_entry(__u64 hash, __u32 mask, __u32 number)
{
	return ((__u32)hash & ~mask) | number;
}

LB_INLINE __u64 lb_nat_swap_halves(__u64 word)
{
	return word << 32 | word >> 32;
}

/* What a packet that goes the other way has. */
LB_INLINE void lb_nat_reverse(const struct lb_nat_tuple *tuple, struct lb_nat_tuple *out)
{
	bool is_ip6 = tuple->kind & LB_NAT_IP6;

	out->addresses[0] = is_ip6 ? tuple->addresses[2] : lb_nat_swap_halves(tuple->addresses[0]);
	out->addresses[1] = is_ip6 ? tuple->addresses[3] : 0;
	out->addresses[2] = is_ip6 ? tuple->addresses[0] : 0;
	out->addresses[3] = is_ip6 ? tuple->addresses[1] : 0;
	out->ports = tuple->ports << 16 | tuple->ports >> 16;
	out->kind = tuple->kind;
}

/* `tail` is read only for IPv6. */
LB_INLINE void lb_nat_tuple_of(const struct lb_nat_record *record, const struct lb_nat_tail *tail,
			       __u32 kind, enum lb_nat_side side, struct lb_nat_tuple *out)
{
	out->addresses[0] = record->addresses[side];
	for (int i = 0; i < 3; i++)
		out->addresses[i + 1] = kind & LB_NAT_IP6 ? tail->addresses[side][i] : 0;
	out->ports = record->ports[side];
	out->kind = kind;
}

LB_INLINE bool lb_nat_same(const struct lb_nat_tuple *a, const struct lb_nat_tuple *b)
{
	return !((a->addresses[0] ^ b->addresses[0]) | (a->addresses[1] ^ b->addresses[1]) |
		 (a->addresses[2] ^ b->addresses[2]) | (a->addresses[3] ^ b->addresses[3]) |
		 (a->ports ^ b->ports) | (a->kind ^ b->kind));
}

/* `reply` is a tuple of the backend's side. */
LB_INLINE bool lb_nat_is_sender(const struct lb_backend *backend, const struct lb_nat_tuple *reply)
{
	if (!(reply->kind & LB_NAT_IP6))
		return backend->addresses[0] >> 32 == (__u32)reply->addresses[0];
	return backend->addresses[2] == reply->addresses[0] &&
	       backend->addresses[3] == reply->addresses[1];
}
