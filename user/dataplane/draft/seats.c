/* Gives each member a seat: the one it had, or else the lowest that no record can name. */
#include <string.h>
#include <xxhash.h>

#include "dataplane/draft/draft.h"

/* The most seats that a service of so many members is given. */
static uint32_t seat_limit(size_t members)
{
	size_t limit = 2 * members + NARROW_SEATS / 2;

	return limit < LB_MAX_SEATS ? limit : LB_MAX_SEATS;
}

static bool is_seat_of(const struct draft *draft, uint32_t seat, const struct endpoint *endpoint)
{
	return address_equal(&draft->seats[seat].address, &endpoint->address) &&
	       draft->extras[seat].port == endpoint->port;
}

/* The backend's place in the index: it holds its seat, or 0. */
static uint16_t *index_place(struct draft *draft, struct endpoint endpoint)
{
	uint32_t size = 2 * draft->old.head->seat_count;
	uint32_t place = XXH3_64bits(&endpoint, sizeof(endpoint)) % size;

	while (draft->seat_index[place] && !is_seat_of(draft, draft->seat_index[place], &endpoint))
		place = (place + 1) % size;
	return &draft->seat_index[place];
}

static void free_seat(struct draft *draft, uint32_t seat)
{
	struct lb_counter count = counters_of_seat(draft->counters, &draft->old, seat);

	draft->stored.retired.packets += count.packets;
	draft->stored.retired.bytes += count.bytes;
	draft->seats[seat] = (struct stored_seat){ 0 };
	draft->extras[seat] = (struct stored_extra){ 0 };
	draft->backends[seat] = (struct lb_backend){ 0 };
}

/* Every old member starts as vacated. */
static void copy_old_seats(struct draft *draft)
{
	uint32_t count = draft->head.seat_count = draft->old.head->seat_count;

	for (uint32_t seat = 1; seat < count; seat++) {
		const struct stored_seat *old = &draft->old.seats[seat];

		draft->stays[seat] = false;
		draft->backends[seat] =
			(struct lb_backend){ .counter = draft->old.backends[seat].counter };
		draft->seats[seat] = (struct stored_seat){
			.address = old->address,
			.use = old->use == SEAT_MEMBER ? SEAT_VACATED : old->use,
			.origin = old->origin,
		};
		draft->extras[seat] = stored_extra(&draft->old, seat);
		if (old->use == SEAT_PURGED)
			free_seat(draft, seat);
	}
}

struct old_seat_search {
	uint32_t last;
	bool indexed;
};

static void index_old_seats(struct draft *draft)
{
	uint32_t count = draft->old.head->seat_count;

	memset(draft->seat_index, 0, 2 * sizeof(*draft->seat_index) * count);
	for (uint32_t seat = 1; seat < count; seat++)
		if (draft->seats[seat].use != SEAT_FREE)
			*index_place(draft, stored_endpoint(&draft->old, seat)) = seat;
}

/* Members mostly keep their order, so the index is made only once one is not in the next seat. */
static uint32_t find_old_seat(struct draft *draft, struct endpoint endpoint,
			      struct old_seat_search *search)
{
	uint32_t next = search->last + 1;

	if (next < draft->old.head->seat_count && draft->seats[next].use != SEAT_FREE &&
	    is_seat_of(draft, next, &endpoint))
		return search->last = next;
	if (!search->indexed)
		index_old_seats(draft);
	search->indexed = true;
	return search->last = *index_place(draft, endpoint);
}

static uint32_t return_to_seat(struct draft *draft, const struct config_backend *backend,
			       struct old_seat_search *search)
{
	uint32_t seat = find_old_seat(draft, config_backend_endpoint(backend), search);

	if (seat) {
		draft->stays[seat] = draft->old.seats[seat].use == SEAT_MEMBER;
		if (draft->stays[seat])
			draft->seats[seat] = draft->old.seats[seat];
		draft->seats[seat].use = SEAT_MEMBER;
	}
	return seat;
}

struct seat_search {
	uint32_t free, vacated; /* none of that kind lies below */
};

static uint32_t find_seat(struct draft *draft, struct seat_search *search)
{
	for (; search->free < draft->head.seat_count; search->free++)
		if (draft->seats[search->free].use == SEAT_FREE)
			return search->free;
	if (draft->head.seat_count < seat_limit(draft->service->backend_count))
		return draft->head.seat_count++;
	/* Members change faster than sweeps end. Records of the removed backend, whose flows are
	 * lost anyway, may then lead to the new one. */
	while (draft->seats[search->vacated].use == SEAT_MEMBER)
		search->vacated++;
	free_seat(draft, search->vacated);
	return search->vacated;
}

static void take_seat(struct draft *draft, uint32_t seat, const struct config_backend *backend)
{
	uint32_t counter = counter_pool_take(draft->pool);

	draft->stays[seat] = false;
	draft->backends[seat] = (struct lb_backend){ .counter = counter };
	draft->extras[seat] = (struct stored_extra){ .port = backend->port };
	draft->seats[seat] = (struct stored_seat){
		.address = backend->address,
		.use = SEAT_MEMBER,
		.flags = draft->old.head && !draft->old.stored->history ? 0 : SEAT_FOUNDER,
		.origin = counters_read(draft->counters, counter),
	};
}

void draft_seats(struct draft *draft)
{
	const struct config_service *service = draft->service;
	struct old_seat_search old_search = { 0 };
	struct seat_search search = { 1, 1 };

	draft->head.seat_count = 1;
	if (draft->old.head)
		copy_old_seats(draft);
	for (size_t i = 0; i < service->backend_count; i++)
		draft->seat_of[i] =
			draft->old.head ? return_to_seat(draft, &service->backends[i], &old_search)
					: 0;
	for (size_t i = 0; i < service->backend_count; i++)
		if (!draft->seat_of[i]) {
			draft->seat_of[i] = find_seat(draft, &search);
			take_seat(draft, draft->seat_of[i], &service->backends[i]);
		}
	while (draft->head.seat_count > 1 &&
	       draft->seats[draft->head.seat_count - 1].use == SEAT_FREE)
		draft->head.seat_count--;
	for (uint32_t seat = draft->head.seat_count;
	     draft->old.head && seat < draft->old.head->seat_count; seat++)
		draft->stays[seat] = false;
	draft->head.entry_shift = draft->head.seat_count > NARROW_SEATS;
	draft->head.entry_mask = draft->head.entry_shift ? UINT16_MAX : UINT8_MAX;
}
