/* The flow table: one array of cache lines that all CPUs and the daemon share.
 *
 * A record has a *place*, and eight places make a group. A flow may be in three groups. The first
 * lies in a small front part, which keeps a modest number of flows in the cache and the TLB; the
 * others are in the main part. The array holds, one after the other:
 *
 *   records  16 bytes a place: all that a packet needs
 *   keys     16 bytes a place, and then 4 for ports: the flow itself, for listings and peers
 *   marks    a byte a place: 0 if it is empty, and else a little of the record's tag
 *   news     a bit a place, and then a byte for each line of those: what peers have not heard yet
 *   notes    for each CPU, the flows whose first packet was not recorded
 *
 * The marks are small enough to stay in a cache, so a new flow is known as such with no trip to
 * memory, and an old one takes a single trip.
 *
 * An empty place is taken by a compare-and-swap on its mark, which is the last thing cleared when
 * it is freed. A record's `state` changes only by compare-and-swap, and names nobody while its tag
 * is replaced. A key is written with no such care, so its reader checks it against the tag. */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#include "layout.h"

enum {
	LB_WAYS = 4, /* places in a line */
	LB_GROUP = 8,
	LB_FLOW_PROBES = 3,
	LB_NEIGHBOURS = 8, /* groups whose marks share a line */
	LB_SLOT_BITS = 21,
	LB_SLOT_MASK = (1 << LB_SLOT_BITS) - 1,
	LB_REFRESH_SHIFT = 5, /* `seen` lags by at most 1/32 of the idle timeout */
	LB_NEWS_SHIFT = 3,    /* and a peer's copy by 1/8 */
	LB_NOTE_CPUS = 32,    /* further ones share */
	LB_NOTE_LINES = 512,
	/* A handshake takes less. So does the pause before a half-closed flow's next packet. */
	LB_BRIEF_TICKS = 4000,
};

/* The load constants, from LB_CONSTANT_FLOWS on. */
enum lb_flow_constant {
	LB_FRONT_GROUPS,
	LB_MAIN_GROUPS,
	/* The line at which each part starts. */
	LB_KEYS_AT,
	LB_PORTS_AT,
	LB_MARKS_AT,
	LB_NEWS_AT,
	LB_NEWS_LINES_AT,
	LB_NOTES_AT,
	/* Of the table before, while its records are carried over; else 0. */
	LB_OLD_FRONT_GROUPS,
	LB_OLD_MAIN_GROUPS,
	LB_OLD_IS_LAYOUT_1,
};

/* In the first two, `bytes` counts those that were not SYNs or closing. */
enum {
	LB_COUNTER_SHED = LB_COUNTERS_OF_FLOWS,
	LB_COUNTER_DISPLACED,
	LB_COUNTER_DISPLACE_PACE, /* of first packets that find no empty place */
	LB_COUNTER_NEW_PACE,      /* of all first packets */
	LB_COUNTER_UNSEEN_SYN, /* `due` is about when a SYN was last shed with no look for a record
				*/
};

/* The bits of lb_service.always. With any of them, every packet looks for a record. */
enum {
	LB_TRACKS_ALL = 1,
	LB_LINGERS = 2,  /* and some open flows may have none yet */
	LB_OBSERVED = 4, /* somebody wants the flows listed */
};

struct lb_record {
	__u64 tag;   /* a secret hash of the flow, with its slot in the bits of LB_SLOT_MASK */
	__u64 state; /* seen:30 service id:13 seat:14 flags:3 kind:2 stage:2, from the top; 0: empty
		      */
};

struct lb_bucket {
	struct lb_record way[LB_WAYS];
};

/* The lowest bit of all but the last is the enum lb_protocol. */
enum lb_kind {
	LB_KIND_TCP,
	LB_KIND_UDP,
	LB_KIND_SYN,   /* TCP that has sent nothing else */
	LB_KIND_CLIENT /* of `persistence`. It has no slot */
};

enum lb_stage {
	LB_STAGE_ONCE, /* on probation */
	LB_STAGE_OPEN,
	LB_STAGE_FIN,
	LB_STAGE_RST,
};

enum {
	LB_STAGE_MASK = 3,
	LB_KIND_SHIFT = 2,
	LB_PHASE_MASK = 15, /* kind and stage */
	LB_KEYED = 16,      /* its key has been written */
	LB_DEFAULT = 32,    /* when it was made, the flow would have gone the same way without it */
	LB_REMOTE = 64,     /* as a peer told it */
	LB_SEAT_SHIFT = 7,
	LB_ID_SHIFT = 21,
	LB_SEEN_SHIFT = 34,
	LB_MOST_AHEAD = 1 << 27, /* ticks; ages from there to eleven days can be told apart */
};

LB_INLINE __u32 lb_phase(enum lb_kind kind, enum lb_stage stage)
{
	return kind << LB_KIND_SHIFT | stage;
}

/* `phase` may have flags in it. */
LB_INLINE __u64 lb_state(__u64 tick, __u64 service_id, __u32 seat, __u32 phase)
{
	return tick << LB_SEEN_SHIFT | service_id << LB_ID_SHIFT | seat << LB_SEAT_SHIFT | phase;
}

LB_INLINE __u64 lb_state_seen_at(__u64 state, __u64 tick)
{
	return tick << LB_SEEN_SHIFT | (state & ((1ULL << LB_SEEN_SHIFT) - 1));
}

/* In more than their time. */
LB_INLINE bool lb_states_differ(__u64 a, __u64 b)
{
	return (a ^ b) << (64 - LB_SEEN_SHIFT) != 0;
}

LB_INLINE enum lb_stage lb_state_stage(__u64 state)
{
	return state & LB_STAGE_MASK;
}

LB_INLINE enum lb_kind lb_state_kind(__u64 state)
{
	return state >> LB_KIND_SHIFT & 3;
}

LB_INLINE enum lb_protocol lb_state_protocol(__u64 state)
{
	return state >> LB_KIND_SHIFT & 1;
}

LB_INLINE __u32 lb_state_seat(__u64 state)
{
	return state >> LB_SEAT_SHIFT & (LB_MAX_SEATS - 1);
}

LB_INLINE __u32 lb_state_service(__u64 state)
{
	return state >> LB_ID_SHIFT & (LB_SERVICE_IDS - 1);
}

/* In ticks. It is negative if another CPU has read the clock later, or a peer has dated it ahead.
 */
LB_INLINE __s64 lb_state_age(__u64 state, __u64 tick)
{
	__u64 ahead = tick + LB_MOST_AHEAD - (state >> LB_SEEN_SHIFT);

	return (__s64)(ahead & (~0ULL >> LB_SEEN_SHIFT)) - LB_MOST_AHEAD;
}

/* The age of a state that has all else as in `fresh`, which is of now. Any other gives more than
 * 2^30, and one that is dated ahead nearly that. */
LB_INLINE __u64 lb_state_lag(__u64 state, __u64 fresh)
{
	__u64 difference = fresh - state;

	return difference >> LB_SEEN_SHIFT | difference << (64 - LB_SEEN_SHIFT);
}

/* What a record's state is while its tag is written. */
LB_INLINE __u64 lb_state_busy(__u64 state, __u64 tick)
{
	return lb_state(tick, lb_state_service(state), LB_NOBODY, LB_STAGE_OPEN);
}

/* For a record that has turned out to be needed, since the default has changed. */
LB_INLINE __u64 lb_state_needed(__u64 state)
{
	bool once = lb_state_stage(state) == LB_STAGE_ONCE && lb_state_kind(state) != LB_KIND_SYN;

	return (state & ~(__u64)LB_DEFAULT) | (once ? LB_STAGE_OPEN : 0);
}

/* Peers hear of all others. */
LB_INLINE bool lb_state_on_probation(__u64 state)
{
	return lb_state_stage(state) == LB_STAGE_ONCE &&
	       (!(state & LB_DEFAULT) || lb_state_kind(state) == LB_KIND_SYN);
}

/* Layout 1 has seen:35 service id:13 seat:14, and then UDP, SYN, open or closing. It did not count
 * packets, so all its flows are taken for established. */
LB_INLINE __u64 lb_state_of_layout_1(__u64 old)
{
	__u32 phases = lb_phase(LB_KIND_UDP, LB_STAGE_OPEN) |
		       lb_phase(LB_KIND_SYN, LB_STAGE_ONCE) << 4 |
		       lb_phase(LB_KIND_TCP, LB_STAGE_OPEN) << 8 |
		       lb_phase(LB_KIND_TCP, LB_STAGE_FIN) << 12;

	return lb_state(old >> 29, old >> 16 & (LB_SERVICE_IDS - 1), old >> 2 & (LB_MAX_SEATS - 1),
			phases >> (old & 3) * 4 & LB_PHASE_MASK);
}

/* The age past which a record is dead. */
LB_INLINE __s64 lb_lifetime(__u32 idle_ticks)
{
	return (__s64)idle_ticks + (idle_ticks >> LB_REFRESH_SHIFT);
}

/* How readily a record gives way when there is no empty place. Within a rank the oldest goes first.
 * A group in which half the places hold young records of one rank is being flooded with them, and
 * they then rank as LB_RANK_CROWD. */
enum lb_rank {
	LB_RANK_KEPT,
	LB_RANK_YOUNG, /* on probation, like a handshake that is under way */
	LB_RANK_CLOSING,
	LB_RANK_DEFAULT,
	LB_RANK_DEFAULT_ONCE,
	LB_RANK_STALE, /* on probation for more than a brief time */
	LB_RANK_CROWD,
	LB_RANK_CLOSED,
	LB_RANK_FREE,
};

/* Of a live record. It is a table, since branches here would be mispredicted. */
LB_INLINE enum lb_rank lb_rank(__u64 state, __s64 age)
{
#define RANKS(once, open, fin)                                                                     \
	(LB_RANK_##once | LB_RANK_##open << 4 | LB_RANK_##fin << 8 | LB_RANK_CLOSED << 12)
	const __u64 ranks = RANKS(YOUNG, KEPT, CLOSING) | (__u64)RANKS(STALE, KEPT, CLOSED) << 16 |
			    (__u64)RANKS(DEFAULT_ONCE, DEFAULT, CLOSING) << 32 |
			    (__u64)RANKS(DEFAULT_ONCE, DEFAULT, CLOSED) << 48;
#undef RANKS
	__u64 is_old = (__u64)(LB_BRIEF_TICKS - age) >> 63;

	_Static_assert(LB_DEFAULT == 32, "it picks the upper half");
	return ranks >> ((state & LB_DEFAULT) | is_old << 4 | lb_state_stage(state) << 2) & 15;
}

/* The least rank that a new record may displace. */
LB_INLINE enum lb_rank lb_rank_displaced_by(__u64 state)
{
	if (state & LB_DEFAULT)
		return LB_RANK_DEFAULT_ONCE;
	return lb_state_stage(state) == LB_STAGE_OPEN || lb_state_kind(state) == LB_KIND_SYN
		       ? LB_RANK_YOUNG
		       : LB_RANK_CLOSING;
}

/* With no slot in it yet. */
LB_INLINE __u64 lb_flow_tag(const struct lb_hash_key *secret, const struct lb_flow *flow)
{
	__u64 rest =
		flow->client_port | (__u32)flow->service_port << 16 | (__u64)flow->protocol << 32;
	__u64 x;

	if (flow->family == 4) {
		x = lb_mix((flow->client[0] | flow->service[0] << 32) ^ secret->word[0]);
	} else {
		x = lb_mix(flow->client[0] ^ secret->word[0]);
		x = lb_mix((x ^ x >> 32) + flow->client[1]);
		x = lb_mix((x ^ x >> 32) + flow->service[0]);
		x = lb_mix((x ^ x >> 32) + flow->service[1]);
	}
	return lb_mix(((x ^ x >> 32) + secret->word[1]) ^ rest) & ~(__u64)LB_SLOT_MASK;
}

/* The first `bits` of eight bytes in network order; `bits` may lie outside 0 to 64. */
LB_INLINE __u64 lb_prefix_word(__u64 word, __s32 bits)
{
	if (bits <= 0)
		return 0;
	return bits >= 64 ? word : word & __builtin_bswap64(~0ULL << (64 - bits));
}

/* A persistent client is recorded as a flow from its prefix to the service's id, with no ports.
 * Its key is that of the flow that made the record. */
LB_INLINE struct lb_flow lb_client_flow(const struct lb_service *service,
					const struct lb_flow *flow)
{
	__s32 bits = flow->family == 4 ? service->client_bits[0] : service->client_bits[1];

	return (struct lb_flow){ .client = { lb_prefix_word(flow->client[0], bits),
					     lb_prefix_word(flow->client[1], bits - 64) },
				 .service = { service->id },
				 .family = flow->family };
}

/* IPv4 has both addresses and the ports in the key. IPv6 has the client there and the ports apart;
 * its reader finds which of the service's addresses gives the tag. */
struct lb_key {
	__u64 word[2];
};

LB_INLINE __u32 lb_key_ports(const struct lb_flow *flow)
{
	return flow->client_port | (__u32)flow->service_port << 16;
}

LB_INLINE struct lb_key lb_key_of(const struct lb_flow *flow)
{
	if (flow->family == 4)
		return (struct lb_key){ { flow->client[0] | flow->service[0] << 32,
					  lb_key_ports(flow) } };
	return (struct lb_key){ { flow->client[0], flow->client[1] } };
}

/* The second main group has its marks in the same line as the first, and its records in the same
 * page. `front` is a multiple of LB_NEIGHBOURS. */
LB_INLINE __u64 lb_second_group(__u64 tag, __u64 first)
{
	return first ^ ((tag >> 29 & (LB_NEIGHBOURS - 1)) | 1);
}

/* Depends on no bit of the slot, so a record can be found after a change of geometry. */
LB_INLINE __u64 lb_group_index(__u64 tag, __u32 probe, __u64 front, __u64 main)
{
	__u64 first;

	if (!probe)
		return (tag >> 32) * front >> 32;
	first = front + ((tag >> 32) * main >> 32);
	return probe == 1 ? first : lb_second_group(tag, first);
}

/* Layout 1 has only records, in groups of the same size. Its last choice differs. */
LB_INLINE __u64 lb_group_of_layout_1(__u64 tag, __u32 probe, __u64 front, __u64 main)
{
	__u64 fraction = (__u32)(tag >> LB_SLOT_BITS) * 0x9e3779b1U;

	return probe < 2 ? lb_group_index(tag, probe, front, main)
			 : front + (fraction * main >> 32);
}

/* From 1 to 255. */
LB_INLINE __u64 lb_mark(__u64 tag)
{
	return ((tag >> LB_SLOT_BITS & 0xff) * 0xff >> 8) + 1;
}

/* A group's marks are read as one word. A set of its places has the top bit of each one's byte. */
#define LB_EACH_BYTE 0x0101010101010101ULL

/* The first place in the set does have the mark. Later ones may not. */
LB_INLINE __u64 lb_places_marked(__u64 marks, __u64 mark)
{
	marks ^= mark * LB_EACH_BYTE;
	return (marks - LB_EACH_BYTE) & ~marks & LB_EACH_BYTE << 7;
}

LB_INLINE __u64 lb_first_place(__u64 set)
{
	return ((set & -set) >> 7) * 0x0001020304050607ULL >> 56;
}

/* Of the two main groups, by their empty places: the first, which spares most packets a look at the
 * second, until it is nearly full. */
LB_INLINE bool lb_prefers_second(__u64 first, __u64 second)
{
	__u64 in_first = (first >> 7) * LB_EACH_BYTE >> 56;

	return in_first < 2 && (second >> 7) * LB_EACH_BYTE >> 56 > in_first;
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
