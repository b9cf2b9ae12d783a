/* NAT's maps, and the page in which a CPU works on one packet. */
#pragma once

#include "../parse.h"
#include "nat_table.h"

LB_ARRAY(nat_index, union lb_nat_bucket);
LB_ARRAY(nat_records, struct lb_nat_record);
LB_ARRAY(nat_tails, struct lb_nat_tail);
LB_ARRAY(nat_shortcuts, struct lb_nat_shortcuts);
LB_ARRAY(nat_pages, __u8[LB_NAT_PAGE]);
/* While `max_flows` changes. */
LB_ARRAY(old_nat_index, union lb_nat_bucket);
LB_ARRAY(old_nat_records, struct lb_nat_record);
LB_ARRAY(old_nat_tails, struct lb_nat_tail);

#define NAT_ON FEATURE_ON(LB_FEATURE_NAT)
#define NAT_RECORDS FEATURE_ENTRIES(LB_FEATURE_NAT, LB_NAT_RECORDS)
#define NAT_OLD_RECORDS FEATURE_OLD_ENTRIES(LB_FEATURE_NAT, LB_NAT_RECORDS)
#define NAT_SHORTCUTS FEATURE_ENTRIES(LB_FEATURE_NAT, LB_NAT_SHORTCUTS)
#define NAT_BUCKETS FEATURE_NUMBER(LB_FEATURE_NAT, LB_NAT_BUCKETS)
#define NAT_MASK FEATURE_NUMBER(LB_FEATURE_NAT, LB_NAT_MASK)

enum {
	TCP_URG = 0x20,
	NAT_BUFFER = 256
};

struct tcp_header {
	__be16 source, destination;
	__be32 sequence, acknowledgement;
	__u8 words, flags;
	__be16 window;
	__sum16 checksum;
	__be16 urgent;
};

union nat_transport {
	struct tcp_header tcp;
	struct udp_header udp;
	__u32 ports;
	__u32 words[sizeof(struct tcp_header) / 4];
};

/* What a packet is to its connection. */
enum nat_role {
	NAT_SEGMENT,     /* TCP or UDP, whole or a first fragment */
	NAT_LATER_PIECE, /* a fragment with no ports */
	NAT_ERROR,       /* ICMP that quotes a packet of the other side */
};

/* The stack would not hold this. Nothing in it outlasts a packet. */
struct nat_work {
	struct lb_nat_record record; /* a copy of the connection's, or a new one's draft */
	struct lb_nat_tuple tuples[LB_NAT_SIDES]; /* of that record */
	struct lb_nat_tuple in, out;              /* the packet's, before and after */
	struct lb_backend path;                   /* by which it leaves */
	struct lb_packet packet;                  /* for one that comes from the fast path */
	struct lb_ip quoted;                      /* in an error */
	struct lb_nat_tuple sent;                 /* the tuple that it started with */
	__u32 buffer[NAT_BUFFER / 4] __attribute__((aligned(8)));
	__u64 hashes[4]; /* of what to prefetch */
	__u64 tick;
	__u64 sum;    /* what changes besides the tuple add to the transport checksum */
	__u32 number; /* of the record */
	/* A search for room or for a port: the weakest that it has met, and how many would do. */
	__u32 candidate, weakness, rivals;
	__u32 turn; /* of the port last tried */
	union nat_transport header;
	__u8 side; /* enum lb_nat_side, of the packet's sender */
	__u8 role;
	bool advanced;   /* the packet has changed its record */
	bool unfinished; /* the transport checksum has to be made anew */
};

_Static_assert(sizeof(struct nat_work) <= LB_NAT_PAGE, "it fits its page");

LB_INLINE struct nat_work *nat_work(void)
{
	__u32 page = LB_NAT_SHARED_PAGES + bpf_get_smp_processor_id();

	return bpf_map_lookup_elem(&nat_pages, &page);
}

LB_INLINE __u64 nat_tick(void)
{
	return clock_now() >> LB_TICK_SHIFT;
}

LB_INLINE bool nat_is_udp(const struct nat_work *work)
{
	return work->in.kind & LB_NAT_UDP;
}

LB_INLINE bool nat_is_ip6(const struct nat_work *work)
{
	return work->in.kind & LB_NAT_IP6;
}

LB_INLINE __u32 nat_kind(__u8 family, bool is_udp)
{
	return (family == 6 ? LB_NAT_IP6 : 0) | (is_udp ? LB_NAT_UDP : 0);
}

/* Addresses are as in struct lb_flow. */
LB_INLINE void nat_set_addresses(struct lb_nat_tuple *tuple, const __u64 source[2],
				 const __u64 destination[2])
{
	bool is_ip6 = tuple->kind & LB_NAT_IP6;

	tuple->addresses[0] = is_ip6 ? source[0] : (__u32)source[0] | destination[0] << 32;
	tuple->addresses[1] = is_ip6 ? source[1] : 0;
	tuple->addresses[2] = is_ip6 ? destination[0] : 0;
	tuple->addresses[3] = is_ip6 ? destination[1] : 0;
}

/* With the tuple's source as the client. */
LB_INLINE struct lb_flow nat_flow_of(const struct lb_nat_tuple *tuple)
{
	const __u64 *words = tuple->addresses;
	bool is_ip6 = tuple->kind & LB_NAT_IP6;

	return (struct lb_flow){
		.client = { is_ip6 ? words[0] : (__u32)words[0], words[1] },
		.service = { is_ip6 ? words[2] : words[0] >> 32, words[3] },
		.client_port = tuple->ports,
		.service_port = tuple->ports >> 16,
		.family = is_ip6 ? 6 : 4,
		.protocol = tuple->kind & LB_NAT_UDP ? IPPROTO_UDP : IPPROTO_TCP,
	};
}

/* These add up 32-bit words, for checksum_fold(). Taking a word away is adding its complement. */
LB_INLINE __u64 sum_of_halves(__u64 word)
{
	return (__u32)word + (word >> 32);
}

LB_INLINE __u64 sum_of_change(__u32 from, __u32 to)
{
	return (__u64)~from + to;
}

LB_INLINE __u64 nat_address_sum(const struct lb_nat_tuple *tuple)
{
	return sum_of_halves(tuple->addresses[0]) + sum_of_halves(tuple->addresses[1]) +
	       sum_of_halves(tuple->addresses[2]) + sum_of_halves(tuple->addresses[3]);
}

/* What replacing the one's addresses by the other's adds to a checksum. */
LB_INLINE __u64 nat_address_change(const struct lb_nat_tuple *from, const struct lb_nat_tuple *to)
{
	return checksum_fold(nat_address_sum(from)) + nat_address_sum(to);
}

LB_INLINE __sum16 checksum_add(__sum16 checksum, __u64 sum)
{
	return checksum_fold((__u16)~checksum + sum);
}

/* Of a pseudo-header's length and protocol. */
LB_INLINE __u32 pseudo_rest(__u32 size, bool is_udp)
{
	return bpf_htons(size) + (is_udp ? bpf_htons(IPPROTO_UDP) : bpf_htons(IPPROTO_TCP));
}

/* A sender that leaves the checksum to its device puts only the pseudo-header's sum there. Over
 * veth and virtio it arrives like that, and XDP is not told. One finished checksum in 65,536 looks
 * the same, and comes to no harm by being made again. */
LB_INLINE bool checksum_is_unfinished(__sum16 checksum, __u64 pseudo_sum)
{
	return (__u16)~checksum == checksum_fold(pseudo_sum);
}
