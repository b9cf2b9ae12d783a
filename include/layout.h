/* What the balancer forwards by. It all lies in the arena, the one value of a BPF array map, and
 * refers to its parts by byte offset.
 *
 *   header.root -> directory of addresses -> service -> table of slots -> backend
 *
 * A change writes new parts into free space and publishes them with one store to `root`, so a
 * packet sees all of the change or none of it. These types are pinned state: see LB_LAYOUT_VERSION.
 */
#pragma once

#include <linux/types.h>

#include "flow_hash.h"
#include "trace.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the packet path assumes a little-endian host"
#endif

enum {
	LB_MAGIC = 0x626c6772,
	/* Covers every pinned map. Raising it takes a migration from all earlier versions. */
	LB_LAYOUT_VERSION = 1,
	LB_LINE = 64, /* every part starts on a cache line */
	LB_SERVICE_IDS = 8192,
	LB_MAX_SEATS = 16384,
	/* Unused bytes at the end, so one bound serves any type and all of a service's seats. */
	LB_ARENA_GUARD = (2 + LB_MAX_SEATS) * LB_LINE,
	LB_MAX_PROBES = 32,
	LB_SEARCH_STEPS = 18,
	LB_TICK_SHIFT = 20, /* a tick is 2^20 ns, about a millisecond */
};

enum lb_protocol {
	LB_TCP,
	LB_UDP,
	LB_PROTOCOLS
};

struct lb_header {
	__u32 magic, version;
	__u64 root; /* the directory's offset | 32 - log2(its size) | its hash's factor << 32 */
	__u32 tracing;
	__u32 installed;           /* every link has been moved to a program that uses this arena */
	__u64 clock;               /* if not zero, the time in nanoseconds */
	struct lb_hash_key secret; /* for the flow table, so that nobody can aim at a bucket */
	/* That of every service's geometry. From here a packet can be hashed while its service is
	 * still being looked up; another key takes another arena. */
	struct lb_hash_key key;
	struct lb_trace_filter trace;
	__u32 idle_ticks[LB_SERVICE_IDS][LB_PROTOCOLS];
};

/* A directory entry. Open addressing with linear probing and no wrap-around. */
struct lb_address {
	__u64 address[2]; /* IPv4: the first four bytes */
	__u8 family;      /* 4, 6, or 0 in an empty entry */
	/* One range of ports is kept here, which saves most services a search. */
	__u8 protocols; /* a bit for each enum lb_protocol */
	__u16 first_port, more_ports;
	__u16 reserved;
	__u32 service;
	__u32 ports; /* struct lb_ports */
};

/* Sorted by key, for a binary search. */
struct lb_pair {
	__u64 key;
	__u32 value;
	__u32 span; /* the keys up to key + span match too */
};

enum {
	LB_SEVERAL_SERVICES = 1
};

/* All that one address serves. `count` pairs follow, from lb_port_key() to a service. */
struct lb_ports {
	__u32 count;
	__u32 sole[LB_PROTOCOLS]; /* the protocol's only service, 0, or LB_SEVERAL_SERVICES */
	__u32 reserved;
};

/* How clients map to the entries of a table. */
struct lb_geometry {
	struct lb_hash_key key;
	__u32 size;
	__u16 port_mask; /* 0 for `hash_on: client` */
	__u16 reserved;
};

/* A backend keeps its seat, a small number, for as long as it is a member. Tables and flow records
 * name seats. Seat 0 is nobody. */
enum {
	LB_NOBODY = 0
};

/* A table entry is seat << 1 | LB_WATCHED, in one byte while the seats allow and else in two.
 * A base entry is seat << 2 | cohort, in two bytes, and means something only in a watched slot.
 * Watches that began together form a cohort; cohort 0 has settled, and its base is the owner. */
enum {
	LB_WATCHED = 1,
	LB_COHORT_BITS = 2,
	LB_COHORT_MASK = 3
};

/* A hop entry is a seat, with this bit if it is an earlier owner and not a guess from the ring. */
enum {
	LB_HOP_OWNED = 0x8000
};

/* `seat_count` of struct lb_backend follow it. A plain packet reads only the first cache line. */
struct lb_service {
	struct lb_geometry geometry;
	__u32 table;
	__u16 entry_mask;
	__u8 entry_shift;
	__u8 reserved;
	__u8 always[LB_PROTOCOLS];   /* LB_WATCHED where every flow is tracked */
	__u8 use_base[LB_PROTOCOLS]; /* an unrecorded flow may be older than the watch */
	__u16 id;
	__u16 seat_count;
	__u32 counter;
	__u32 base;
	__u32 hops; /* GUE_MAX_HOPS entries a slot; 0 without second chance */
	__u32 quic; /* from the service: pairs from lb_quic_key() to a seat */
	__u16 quic_count;
	__u8 quic_id_size;
	__u8 reserved2;
	__be16 gue_port;
	__u16 reserved3;

	/* These differ from the above while a change of geometry is being watched. */
	struct lb_geometry base_geometry;
	__u64 tag_mask; /* the bits that identify a flow record */
	__u64 reserved4[4];
};

enum lb_method {
	LB_SEND_NOBODY,
	LB_SEND_UNRESOLVED,
	LB_SEND_L2,
	LB_SEND_IPIP4,
	LB_SEND_IPIP6,
	LB_SEND_GUE4,
	LB_SEND_GUE6,
};

struct lb_backend {
	__u8 macs[12];    /* destination, source */
	__u16 max_length; /* of a client's IP packet */
	__u8 method;
	__u8 alive;    /* keeps its flows: a member, and not down */
	__u32 ifindex; /* 0: the interface that the packet came in on */
	__u32 counter;
	__be32 tags[2]; /* VLAN type and id, outermost first; 0: none */
	/* Source and destination, as they stand in the outer header. IPv4's fill the first word,
	 * and the second is lb_address_sum() of it. */
	__u64 addresses[4];
};

/* The counters map has a row for each CPU, then one for user space's corrections. A row has a
 * counter for each enum lb_outcome, these, and from LB_FIRST_COUNTER those of services and seats.
 */
enum {
	LB_COUNTER_TABLE_FULL = 32,
	LB_COUNTER_ICMP_PACE,
	LB_COUNTER_TRACE_PACE
};
enum {
	LB_FIRST_COUNTER = 64
};

struct lb_counter {
	__u64 packets;
	union {
		__u64 bytes;
		__u64 dropped; /* in a service's counter */
		__u64 due;     /* in a pace: when the allowance will be whole again */
	};
};

_Static_assert(sizeof(struct lb_header) == 128 + 65536, "pinned layout");
_Static_assert(sizeof(struct lb_address) == 32, "pinned layout");
_Static_assert(sizeof(struct lb_ports) == sizeof(struct lb_pair), "pinned layout");
_Static_assert(sizeof(struct lb_service) == 2UL * LB_LINE, "pinned layout");
_Static_assert(sizeof(struct lb_backend) == LB_LINE, "pinned layout");

/* What an IPv4 header's two addresses add to its checksum; below 2^18. */
LB_INLINE __u32 lb_address_sum(__u64 addresses)
{
	return (addresses & 0xffff) + (addresses >> 16 & 0xffff) + (addresses >> 32 & 0xffff) +
	       (addresses >> 48);
}

/* Where the search for an address starts. */
LB_INLINE __u32 lb_directory_index(__u64 root, __u8 family, const __u64 address[2])
{
	__u32 factor = root >> 32;
	__u32 folded = family == 4 ? __builtin_bswap32(address[0])
				   : lb_mix(lb_mix(address[0] + factor) + address[1]) >> 32;

	return folded * factor >> (root & 31);
}

LB_INLINE __u32 lb_directory_offset(__u64 root)
{
	return (__u32)root & -LB_LINE;
}

LB_INLINE __u64 lb_port_key(enum lb_protocol protocol, __u16 port)
{
	return (__u32)protocol << 16 | port;
}

/* `id` is a server id, padded with zeroes. Keys stay below 2^63, as the search needs. */
LB_INLINE __u64 lb_quic_key(const __u64 id[2])
{
	return lb_mix(lb_mix(id[0]) + id[1]) >> 1;
}
