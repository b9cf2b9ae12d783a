/* The balancer's maps, and the bounded ways into them. The loader makes the maps, so the sizes
 * declared here only stand in for those in `sizes`. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "flow_table.h"
#include "layout.h"
#include "outcome.h"

/* A step that is not inlined is global: the verifier then checks it once, not once for every path
 * that leads to it. It must test its pointer arguments, which the verifier takes to be nullable. */
#define LB_STEP __attribute__((noinline)) int

/* Stops clang from testing one copy of a value and using another, whose bounds are unknown. */
#define OPAQUE(value) asm volatile("" : "+r"(value))
/* Makes clang read memory again after this point, and not keep what it read before. */
#define REREAD() asm volatile("" ::: "memory")
#define ONCE(place) (*(volatile typeof(place) *)&(place))
#define RARELY(condition) __builtin_expect(!!(condition), 0)

const volatile struct {
	__u64 arena_limit; /* the last offset at which a part may start */
	__u64 last_counter;
	__u64 jiffy; /* nanoseconds */
	__u32 buckets, old_buckets;
} sizes = { 0 };

#define LB_ARRAY(name, value_type)                                                                 \
	struct {                                                                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);                                                  \
		__uint(max_entries, 1);                                                            \
		__uint(key_size, sizeof(__u32));                                                   \
		__uint(value_size, sizeof(value_type));                                            \
	} name SEC(".maps") /* NOLINT(bugprone-macro-parentheses) */

LB_ARRAY(arena, struct lb_header);
LB_ARRAY(counters, struct lb_counter);
LB_ARRAY(flows, struct lb_bucket);
LB_ARRAY(old_flows, struct lb_bucket); /* while `max_flows` changes */

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct lb_datagram_key);
	__type(value, struct lb_datagram);
} datagrams SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} events SEC(".maps");

LB_INLINE struct lb_header *arena_open(void)
{
	__u32 first = 0;

	return bpf_map_lookup_elem(&arena, &first);
}

LB_INLINE bool arena_find(struct lb_header *header, __u64 offset, const void **out)
{
	OPAQUE(offset);
	if (RARELY(offset > sizes.arena_limit))
		return false;
	OPAQUE(offset); /* else the sum is formed before the test, and its bounds are unknown */
	*out = (__u8 *)header + offset;
	return true;
}

/* Sets a pointer of any type; unlike arena_at(), it costs its caller no second test. */
#define ARENA_FIND(header, offset, out) arena_find(header, offset, (const void **)(out))

LB_INLINE void *arena_at(struct lb_header *header, __u64 offset)
{
	OPAQUE(offset);
	if (RARELY(offset > sizes.arena_limit))
		return NULL;
	return (__u8 *)header + offset;
}

LB_INLINE __u64 backend_offset(__u32 service, __u32 seat)
{
	return (__u32)(service + sizeof(struct lb_service) + seat * sizeof(struct lb_backend));
}

LB_INLINE struct lb_backend *backend_at(struct lb_header *header, __u32 service, __u32 seat)
{
	return arena_at(header, backend_offset(service, seat));
}

/* This CPU's own. */
LB_INLINE struct lb_counter *counter_row(void)
{
	__u32 cpu = bpf_get_smp_processor_id();

	return bpf_map_lookup_elem(&counters, &cpu);
}

LB_INLINE struct lb_counter *counter_at(__u64 index)
{
	struct lb_counter *row = counter_row();

	OPAQUE(index);
	return !row || index > sizes.last_counter ? NULL : row + index;
}

LB_INLINE void count_in(struct lb_counter *row, __u64 index, __u32 amount)
{
	OPAQUE(index);
	if (RARELY(!row || index > sizes.last_counter))
		return;
	row[index].packets++;
	row[index].bytes += amount;
}

LB_INLINE void count(__u32 index, __u32 amount)
{
	count_in(counter_row(), index, amount);
}

LB_INLINE __u64 clock_now(const struct lb_header *header)
{
	__u64 manual = header->clock;

	return RARELY(manual) ? manual : bpf_jiffies64() * sizes.jiffy;
}

/* Allows this CPU one event every `interval` nanoseconds, and `burst` of them at once. */
LB_INLINE bool pace_allows(__u32 index, __u64 now, __u64 interval, __u32 burst)
{
	struct lb_counter *pace = counter_at(index);

	if (!pace || pace->due > now + interval * (burst - 1))
		return false;
	pace->due = (pace->due > now ? pace->due : now) + interval;
	return true;
}
