/* The table's entries and their bases: which slots are watched, and where their older flows go. */
#include <string.h>

#include "dataplane/draft/draft.h"

/* Slots are taken in runs, which the compiler turns into vector instructions. The draft's arrays
 * have room for the last run's excess. */
enum {
	RUN = 16
};
_Static_assert(CONFIG_MAX_TABLE_SIZE % RUN == 0, "the last run must fit");

static void write_run(uint8_t *restrict table, const uint16_t *restrict owners, uint32_t watched)
{
	for (size_t i = 0; i < RUN; i++)
		table[i] = owners[i] << 1 | watched;
}

static void write_wide_run(uint16_t *restrict table, const uint16_t *restrict owners,
			   uint32_t watched)
{
	for (size_t i = 0; i < RUN; i++)
		table[i] = owners[i] << 1 | watched;
}

static void write_entries(struct draft *draft, uint32_t watched)
{
	for (uint32_t slot = 0, size = draft->head.geometry.size; slot < size; slot += RUN)
		if (draft->head.entry_shift)
			write_wide_run(draft->table + slot, draft->owners + slot, watched);
		else
			write_run((uint8_t *)draft->table + slot, draft->owners + slot, watched);
	draft->stored.watched = watched ? draft->head.geometry.size : 0;
}

static void stop_cohorts(struct draft *draft)
{
	for (int cohort = 1; cohort <= LB_COHORT_MASK; cohort++)
		draft->stored.timers[cohort] = 0;
}

static void set_all_entries(struct draft *draft, uint32_t watched)
{
	write_entries(draft, watched);
	stop_cohorts(draft);
}

/* A free cohort, or else the youngest, whose watches then last longer than they need. */
static uint32_t choose_cohort(const struct stored_service *stored)
{
	uint32_t youngest = 1;

	for (uint32_t cohort = 1; cohort <= LB_COHORT_MASK; cohort++) {
		if (!stored->timers[cohort])
			return cohort;
		if (stored->timers[cohort] > stored->timers[youngest])
			youngest = cohort;
	}
	return youngest;
}

static uint16_t base_entry(const struct draft *draft, uint32_t seat, uint32_t cohort)
{
	return (draft->stays[seat] ? seat : LB_NOBODY) << LB_COHORT_BITS | cohort;
}

/* The base is by slot of the base geometry, which is the old table's only at the first change. */
static void watch_geometry(struct draft *draft)
{
	const struct service_view *old = &draft->old;
	bool first = !old->stored->timers[TIMER_GEOMETRY];

	set_all_entries(draft, LB_WATCHED);
	for (uint32_t slot = 0; slot < draft->head.base_geometry.size; slot++) {
		uint32_t watch = old->base ? old->base[slot] : 0;
		uint32_t seat = watch >> LB_COHORT_BITS;

		if (first && !(watch & LB_COHORT_MASK))
			seat = stored_entry(old, slot) >> 1;
		draft->base[slot] = base_entry(draft, seat, 1);
	}
	draft->has_base = true;
}

/* Returns the slot's base entry. A removed owner needs no watch, since its flows are lost. One
 * that is down gets a watch: if it comes back, the flows that were silent meanwhile go on. */
static uint32_t next_watch(const struct draft *draft, uint32_t watch, uint32_t was, uint32_t owner,
			   uint32_t cohort)
{
	if (watch & LB_COHORT_MASK)
		return base_entry(draft, watch >> LB_COHORT_BITS, watch & LB_COHORT_MASK);
	return was != owner && draft->stays[was] ? base_entry(draft, was, cohort) : 0;
}

static void watch_slot(struct draft *draft, uint32_t slot, const uint16_t *old_base,
		       uint32_t cohort)
{
	uint8_t *low_byte = (uint8_t *)draft->table + (slot << draft->head.entry_shift);
	uint32_t entry = stored_entry(&draft->old, slot), before = old_base ? old_base[slot] : 0;
	uint32_t watch = next_watch(draft, before, entry >> 1, draft->owners[slot], cohort);
	uint32_t after = draft->watching ? watch : 0;

	if (after && !before)
		draft->stored.timers[cohort] = draft->now;
	draft->base[slot] = after;
	draft->has_base |= after != 0;
	if ((watch || entry & LB_WATCHED) && !(*low_byte & LB_WATCHED)) {
		*low_byte |= LB_WATCHED;
		draft->stored.watched++;
	}
}

/* Most runs were not watched and have not changed. */
static bool is_undisturbed(const struct draft *draft, uint32_t slot)
{
	uint32_t shift = draft->head.entry_shift;
	const uint8_t *was = draft->old.table + (slot << shift);
	const uint8_t *is = (const uint8_t *)draft->table + (slot << shift);

	return shift == draft->old.head->entry_shift && slot + RUN <= draft->head.geometry.size &&
	       !memcmp(was, is, RUN) && (!shift || !memcmp(was + RUN, is + RUN, RUN));
}

static void watch_changes(struct draft *draft)
{
	bool after_geometry = draft->old.stored->timers[TIMER_GEOMETRY];
	const uint16_t *old_base = after_geometry ? NULL : draft->old.base;
	uint32_t cohort = choose_cohort(&draft->stored), size = draft->head.geometry.size;
	bool all = draft->watch_all || after_geometry;

	write_entries(draft, all);
	memset(draft->base, 0, stored_base_size(&draft->head));
	for (uint32_t first = 0; first < size; first += RUN) {
		if (!all && !draft->asked->peer && is_undisturbed(draft, first))
			continue;
		for (uint32_t slot = first; slot < first + RUN && slot < size; slot++)
			if (stored_entry(&draft->old, slot) != (uint32_t)draft->owners[slot] << 1 ||
			    (old_base && old_base[slot]))
				watch_slot(draft, slot, old_base, cohort);
	}
}

void draft_watches(struct draft *draft)
{
	bool marks = draft->watching || draft->stored.marks_changes;

	draft->has_base = false;
	if (draft->watching && draft->stored.timers[TIMER_GEOMETRY])
		watch_geometry(draft);
	else if (marks && draft->stored.timers[TIMER_GEOMETRY])
		set_all_entries(draft, LB_WATCHED);
	else if (marks && !draft->unused)
		watch_changes(draft);
	else
		set_all_entries(draft, 0);
	if (!draft->watching)
		stop_cohorts(draft);
}
