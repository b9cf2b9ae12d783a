/* With a full table, each CPU records first packets only up to a rate. Past that it sheds them and
 * takes a note, by which a flow's second packet is known and recorded. The daemon is told of what
 * goes unrecorded, since watches have to allow for it. */
#pragma once

#include "records.h"

enum {
	DISPLACE_INTERVAL = 16000, /* nanoseconds */
	DISPLACE_BURST = 1024,
	NOTE_BITS = 21, /* three in a word, the latest lowest */
};

#define EACH_NOTE (1 | 1ULL << NOTE_BITS | 1ULL << 2 * NOTE_BITS)

LB_INLINE bool notes_of(__u64 tag, __u64 **word)
{
	__u64 words = LB_NOTE_LINES * (LB_LINE / sizeof(**word));

	return FLOW_ITEM(LB_NOTES_AT,
			 bpf_get_smp_processor_id() % LB_NOTE_CPUS * words + (tag >> 31) % words,
			 word);
}

LB_INLINE __u64 note_of(__u64 tag)
{
	return tag >> (64 - NOTE_BITS) | 1;
}

/* Gives the top bit of each note that matches. */
LB_INLINE __u64 notes_hold(__u64 word, __u64 tag)
{
	word ^= note_of(tag) * EACH_NOTE;
	return (word - EACH_NOTE) & ~word & EACH_NOTE << (NOTE_BITS - 1);
}

LB_INLINE bool was_noted(__u64 tag)
{
	__u64 *word;

	return notes_of(tag, &word) && notes_hold(*word, tag);
}

/* The same, but it uses the note up. */
LB_INLINE bool notes_take(__u64 tag)
{
	__u64 *word, found;

	if (!notes_of(tag, &word))
		return false;
	found = notes_hold(*word, tag);
	*word &= ~((found >> (NOTE_BITS - 1)) * ((1 << NOTE_BITS) - 1));
	return found;
}

/* Tells the daemon that a TCP connection may be open with no record. */
LB_INLINE void report_missed(__u32 service_id)
{
	struct lb_tracked *tracked = tracked_of(service_id);

	if (RARELY(!tracked->missed))
		tracked->missed = true;
}

/* For a record that is not made or not kept. No watch may settle until a flow of its base has had
 * the time to be heard again. */
LB_INLINE void report_loss(__u64 state, __u64 tick)
{
	struct lb_tracked *tracked = tracked_of(lb_state_service(state));
	__u32 seen = (tick - lb_state_age(state, tick)) | 1, lost = ONCE(tracked->lost);

	if (state & LB_DEFAULT && (!lost || (__s32)(seen - lost) > 0))
		ONCE(tracked->lost) = seen;
	if (lb_state_protocol(state) == LB_TCP)
		report_missed(lb_state_service(state));
}

/* Whether this CPU has used up one of its two rates. */
LB_INLINE bool is_past_rate(const struct lb_counter *row, __u32 pace)
{
	return row[pace].due > clock_now() + (__u64)DISPLACE_INTERVAL * DISPLACE_BURST;
}

/* Whether this CPU has shed SYNs unseen in the last few seconds. */
LB_INLINE bool is_in_syn_flood(const struct lb_counter *row)
{
	__u64 shed_at = row[LB_COUNTER_UNSEEN_SYN].due;

	return shed_at && (shed_at >> LB_TICK_SHIFT) + LB_BRIEF_TICKS > tick_now();
}

/* Takes a note of a first packet in place of a record. False if it is the flow's second. */
LB_INLINE bool shed_first_packet(struct lb_counter *row, __u64 tag, bool is_syn)
{
	__u64 *word;

	if (RARELY(!notes_of(tag, &word) || (!is_syn && notes_hold(*word, tag))))
		return false;
	*word = *word << NOTE_BITS | note_of(tag);
	row[LB_COUNTER_NEW_PACE].due = row[LB_COUNTER_DISPLACE_PACE].due;
	row[LB_COUNTER_SHED].packets++;
	row[LB_COUNTER_SHED].bytes += !is_syn;
	return true;
}

/* False if the rate is used up. */
LB_INLINE bool charge_first_packet(struct lb_counter *row, __u32 pace)
{
	__u64 now = clock_now(), *due = &row[pace].due;

	if (*due > now + (__u64)DISPLACE_INTERVAL * DISPLACE_BURST)
		return false;
	*due = (*due > now ? *due : now) + DISPLACE_INTERVAL;
	return true;
}
