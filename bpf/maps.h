/* The balancer's maps, and the bounded ways into them. The loader makes the maps, so the sizes
 * declared here only stand in for its load constants. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "flow_table.h"
#include "layout.h"
#include "load_constants.h"
#include "outcome.h"

/* A step that is not inlined is global: the verifier then checks it once, not once for every path
 * that leads to it. It must test its pointer arguments, which the verifier takes to be nullable.
 * It is weak so that clang passes even the arguments that it does not use, as the verifier demands.
 */
#define LB_STEP __attribute__((noinline, weak)) int

/* Stops clang from testing one copy of a value and using another, whose bounds are unknown. */
#define OPAQUE(value) asm volatile("" : "+r"(value))
/* A copy in a register of its own, so that clang need not keep the original as long as the copy. */
#define COPY_OF(value)                                                                             \
	({                                                                                         \
		__u64 copy;                                                                        \
		asm volatile("%0 = %1" : "=r"(copy) : "r"((__u64)(value)));                        \
		(typeof(value))copy;                                                               \
	})
/* Makes clang read memory again after this point, and not keep what it read before. */
#define REREAD() asm volatile("" ::: "memory")
#define ONCE(place) (*(volatile typeof(place) *)&(place))
#define RARELY(condition) __builtin_expect(!!(condition), 0)

/* Volatile, so that each use has its own instruction and no register is kept for the number. */
#define LOAD_CONSTANT(which)                                                                       \
	({                                                                                         \
		__u64 filled;                                                                      \
		asm volatile("%0 = %1" : "=r"(filled) : "i"(LB_CONSTANT_MARK + (which)));          \
		filled;                                                                            \
	})

/* Whether a 64-bit variable is greater than a load constant, in one instruction. */
#define EXCEEDS(value, which)                                                                      \
	({                                                                                         \
		OPAQUE(value);                                                                     \
		RARELY((value) > LB_BOUND_MARK + LB_BOUND_STEP * (which));                         \
	})

/* A feature's constants; user/dataplane/feature.h says where they come from. Linux before 6.8
 * verifies even a step that is never called, so each of a feature's starts by testing FEATURE_ON.
 */
#define FEATURE_CONSTANT(feature, which)                                                           \
	LOAD_CONSTANT(LB_CONSTANT_FEATURES + LB_FEATURE_CONSTANTS * (feature) + (which))
#define FEATURE_ON(feature) FEATURE_CONSTANT(feature, LB_FEATURE_ON)
#define FEATURE_NUMBER(feature, n) FEATURE_CONSTANT(feature, LB_FEATURE_NUMBER + (n))
#define FEATURE_ENTRIES(feature, map) FEATURE_CONSTANT(feature, LB_FEATURE_ENTRIES + (map))
#define FEATURE_OLD_ENTRIES(feature, map) FEATURE_CONSTANT(feature, LB_FEATURE_OLD_ENTRIES + (map))
#define SERVICE_USES(service, feature)                                                             \
	(RARELY(FEATURE_ON(feature)) && (service)->features & 1 << (feature))

#define LB_ARRAY(name, value_type)                                                                 \
	struct {                                                                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);                                                  \
		__uint(max_entries, 1);                                                            \
		__uint(key_size, sizeof(__u32));                                                   \
		__uint(value_size, sizeof(value_type));                                            \
	} name SEC(".maps") /* NOLINT(bugprone-macro-parentheses) */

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

LB_INLINE struct lb_header *arena(void)
{
	struct lb_header *header;

	asm volatile("%0 = %1 ll" : "=r"(header) : "i"(LB_CONSTANT_MARK + LB_CONSTANT_ARENA));
	return header;
}

/* The address of a field of the header, in one instruction however far in it lies. */
#define ARENA_FIELD(name)                                                                          \
	({                                                                                         \
		void *field;                                                                       \
		asm volatile("%0 = %1 ll"                                                          \
			     : "=r"(field)                                                         \
			     : "i"(LB_CONSTANT_MARK + LB_CONSTANT_ARENA +                          \
				   (offsetof(struct lb_header, name) << 32)));                     \
		field;                                                                             \
	})

LB_INLINE bool arena_find(__u64 offset, const void **out)
{
	if (EXCEEDS(offset, LB_CONSTANT_ARENA_LIMIT))
		return false;
	OPAQUE(offset); /* else the sum is formed before the test, and its bounds are unknown */
	*out = (__u8 *)arena() + offset;
	return true;
}

/* Sets a pointer of any type. A result of NULL would cost its caller a second test. */
#define ARENA_FIND(offset, out) arena_find(offset, (const void **)(out))

/* It may be of a later change than a service that the packet has found before. */
LB_INLINE bool arena_index(const struct lb_index **index)
{
	return ARENA_FIND(lb_directory_offset(ONCE(arena()->root)) - sizeof(**index), index);
}

LB_INLINE __u32 arena_offset(const void *part)
{
	__u64 offset = (const __u8 *)part - (const __u8 *)arena();

	OPAQUE(offset); /* else clang may subtract half a pointer, which the verifier refuses */
	return offset;
}

/* Needs no test, since the arena ends in LB_ARENA_GUARD. */
LB_INLINE const struct lb_backend *backend_at(const struct lb_service *service, __u64 seat)
{
	const struct lb_backend *backend = (const void *)(service + 1);

	OPAQUE(backend); /* these two make it one addition to the seat, and only once */
	backend += seat & (LB_MAX_SEATS - 1);
	OPAQUE(backend);
	return backend;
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

	return !row || EXCEEDS(index, LB_CONSTANT_LAST_COUNTER) ? NULL : row + index;
}

LB_INLINE void count_in(struct lb_counter *row, __u64 index, __u32 amount)
{
	if (RARELY(!row) || EXCEEDS(index, LB_CONSTANT_LAST_COUNTER))
		return;
	OPAQUE(index);
	row[index].packets++;
	row[index].bytes += amount;
}

LB_INLINE void count(__u32 index, __u32 amount)
{
	count_in(counter_row(), index, amount);
}

/* For an index that has been tested. */
LB_INLINE struct lb_tally *tally_in(struct lb_counter *row, __u64 index)
{
	return (struct lb_tally *)((__u8 *)row + LOAD_CONSTANT(LB_CONSTANT_TALLIES)) + index;
}

LB_INLINE void count_opened(const struct lb_backend *backend)
{
	struct lb_counter *row = counter_row();
	__u64 index = backend->counter;

	if (!RARELY(!row) && !EXCEEDS(index, LB_CONSTANT_LAST_COUNTER))
		tally_in(row, index)->opened++;
}

/* Counts a packet for its backend, and with `opens` a new connection too. */
LB_INLINE void count_sent(const struct lb_backend *backend, __u64 length, bool opens)
{
	struct lb_counter *row = counter_row();
	__u64 index = backend->counter;

	if (RARELY(!row) || EXCEEDS(index, LB_CONSTANT_LAST_COUNTER))
		return;
	OPAQUE(index);
	row[index].packets++;
	row[index].bytes += length;
	if (RARELY(opens))
		tally_in(row, index)->opened++;
}

/* Counts a reply under NAT, as an outcome and for its backend. */
LB_INLINE void count_returned(const struct lb_backend *backend, __u32 length)
{
	struct lb_counter *row = counter_row();
	__u64 index = backend->counter;
	struct lb_tally *tally;

	if (RARELY(!row) || EXCEEDS(index, LB_CONSTANT_LAST_COUNTER))
		return;
	tally = tally_in(row, index);
	tally->returned.packets++;
	tally->returned.bytes += length;
	row[LB_RETURNED].packets++;
}

LB_INLINE __u64 clock_now(void)
{
	__u64 manual = arena()->clock;

	return RARELY(manual) ? manual : bpf_jiffies64() * LOAD_CONSTANT(LB_CONSTANT_JIFFY);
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
