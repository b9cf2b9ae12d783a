/* What the balancer forwards by. It all lies in the arena, the one value of a BPF array map, and
 * refers to its parts by byte offset.
 *
 *   header.root -> directory of addresses -> service -> table of slots -> backend
 *
 * A change writes new parts into free space and publishes them with one store to `root`, so a
 * packet sees all of the change or none of it. These types are pinned state: see LB_LAYOUT_VERSION.
 *
 * Layout 2 lengthens the header, gives meaning to bytes that are zero in layout 1, and moves
 * nothing that a change reads of the state before it. So the first change on an arena of layout 1
 * simply goes into a new arena, while the counters stay where they are.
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
	LB_LAYOUT_VERSION = 2,
	LB_OLDEST_LAYOUT = 1,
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

/* What costs nothing until a configuration uses it: see user/dataplane/feature.h. */
enum lb_feature {
	LB_FEATURE_GUARD,
	LB_FEATURE_NAT,
	LB_FEATURE_PERSISTENCE,
	LB_FEATURE_PIECES,
	LB_FEATURES
};

/* Beside the features' bits in a service: it has hops, or a backend with VLAN tags or a source that
 * varies. */
enum {
	LB_VARIED_HEADERS = 0x80
};

enum {
	LB_INGRESSES = 256,
	LB_QUICK_MACS = 7,
	LB_ANY_MAC = 1
};

/* The first of lb_index.macs for the devices whose index, modulo LB_INGRESSES, leads here. */
struct lb_ingress {
	__u64 macs[LB_QUICK_MACS]; /* by lb_mac_word() */
	__u32 ifindex;             /* the first such device; 0: none, so any MAC is taken */
	__u32 bond;                /* that this device is a port of, or 0 */
};

/* What the flow table needs to know of a service that it has only the id of. */
struct lb_tracked {
	__u32 refresh_ticks[LB_PROTOCOLS];
	__u32 client_ticks;
	__u32 service; /* its offset */
	__u32 lost, missed;
	__u64 reserved;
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

	/* From layout 2 on. */
	__u64 program_digest; /* of the pinned program's instructions and maps */
	__u32 program_id;
	__u32 sharing;  /* peers are told of records */
	__u64 sole_mac; /* the first MAC of every device that has any; else LB_ANY_MAC */
	__u64 reserved[29];
	/* For each feature to use as it likes. A new arena inherits them. */
	__u64 words[LB_FEATURES][8];
	struct lb_ingress ingresses[LB_INGRESSES];
	struct lb_tracked tracked[LB_SERVICE_IDS];
};

/* Stands just before the directory, and so is published with it. */
struct lb_index {
	__u32 parts, part_count;  /* for user space: what else in the arena is in use */
	__u32 macs, mac_count;    /* pairs, by lb_mac_key() */
	__u32 words[LB_FEATURES]; /* for each feature; mostly the offset of a part */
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
	__u8 features;               /* a bit for each enum lb_feature that acts on it */
	__u8 always[LB_PROTOCOLS];   /* LB_WATCHED where every flow is tracked */
	__u8 use_base[LB_PROTOCOLS]; /* an unrecorded flow may be older than the watch */
	__u16 id;
	__u16 seat_count;
	__u32 counter;
	__u32 base;
	__u32 hops; /* GUE_MAX_HOPS entries a slot; 0 without second chance */
	__u32 quic; /* from the service: pairs from lb_quic_key() to a seat; see lb_quic_place() */
	__u16 quic_count;
	__u8 quic_id_size;
	__u8 nat; /* how it translates */
	__be16 gue_port;
	__u8 client_bits[2]; /* that persistence goes by, for IPv4 and IPv6 */

	/* These differ from the above while a change of geometry is being watched. */
	struct lb_geometry base_geometry;
	__u64 tag_mask;           /* the bits that identify a flow record */
	__u32 words[LB_FEATURES]; /* for each feature; mostly the offset of a part */
	__u32 observed;
	__u32 spare[3];
};

enum lb_method {
	LB_SEND_NOBODY,
	LB_SEND_UNRESOLVED,
	LB_SEND_L2,
	LB_SEND_IPIP4,
	LB_SEND_IPIP6,
	LB_SEND_GUE4,
	LB_SEND_GUE6,
	LB_SEND_NAT,
	LB_SEND_IPIP4_VARIED, /* with a `source_mask`, which the commonest method is spared */
};

/* lb_backend.alive has a bit for each enum lb_protocol whose flows the backend keeps. */
enum {
	LB_KEEPS_CLIENTS = 1 << LB_PROTOCOLS /* persistent clients may open flows to it */
};

/* A VLAN tag in 16 bits is its id and one of these. */
enum {
	LB_TAG_ID = 0xfff,
	LB_TAG_8021Q = 0x1000,
	LB_TAG_8021AD = 0x2000
};

struct lb_backend {
	__u8 macs[12];    /* destination, source */
	__u16 max_length; /* of a client's IP packet */
	__u8 method;
	__u8 alive;    /* not 0 if it keeps its flows */
	__u32 ifindex; /* 0: the interface that the packet came in on */
	__u32 counter;
	__u16 tags[2];    /* outermost first; 0: none */
	__be16 port;      /* under NAT; 0: the one that the client asked for */
	__u8 tag_size;    /* the bytes that the tags take in a frame */
	__u8 source_mask; /* the bits of the source's last byte that vary by flow */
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
	LB_COUNTER_TRACE_PACE,
	LB_COUNTER_PIECES_PACE,
	/* The first of eight for each. */
	LB_COUNTERS_OF_FLOWS = 36,
	LB_COUNTERS_OF_NAT = 44,
	LB_COUNTERS_OF_GUARDS = 52,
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

/* A seat has one of these too, under the same index. They follow the counters of each row, and
 * then comes one spare line, by which the row differs from those of layout 1. Unlike a counter, a
 * tally is zeroed when it is given out. */
struct lb_tally {
	struct lb_counter returned; /* replies under NAT */
	__u64 opened;               /* SYNs, and UDP flows that were not on record */
	__u64 reserved;
};

_Static_assert(sizeof(struct lb_header) == 128 + 65536 + 512 + 16384 + 262144, "pinned layout");
_Static_assert(sizeof(struct lb_index) == 32, "pinned layout");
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

/* A tag as it stands in a frame. */
LB_INLINE __be32 lb_tag_word(__u16 tag)
{
	return (tag & LB_TAG_8021AD ? 0xa888 : 0x0081) | __builtin_bswap32(tag & LB_TAG_ID);
}

/* `bytes` are the eight that start with the MAC. */
LB_INLINE __u64 lb_mac_word(__u64 bytes)
{
	return bytes << 16;
}

/* A device that has MACs listed also has a pair for the word LB_ANY_MAC. */
LB_INLINE __u64 lb_mac_key(__u32 ifindex, __u64 word)
{
	return lb_mix(lb_mix(ifindex) ^ word) >> 1;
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

/* Beside a seat among the QUIC ids. */
enum {
	LB_QUIC_NO_NEW = 1 << 16 /* it takes no new flows */
};

/* The QUIC ids are a perfect hash table. The pair at a key's place for seed 0 has, as its `span`,
 * the seed that gives the key's own place. */
LB_INLINE __u32 lb_quic_place(__u64 key, __u32 seed, __u32 count)
{
	return (((__u32)(key >> 31) ^ seed) * (0x9e3779b1 + 2 * seed) + (__u32)key * seed) *
		       (__u64)count >>
	       32;
}

/* `id` is a server id, padded with zeroes. */
LB_INLINE __u64 lb_quic_key(const __u64 id[2])
{
	return lb_mix(lb_mix(id[0]) + id[1]) >> 1;
}
