/* From a record to its service and backend, as the program would find them. */
#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/nat/state.h"

static const struct lb_address *find_address(const struct lb_header *header,
					     const struct address *address)
{
	uint8_t family = address->family == AF_INET ? 4 : 6;
	const struct lb_address *entry =
		(const void *)((const uint8_t *)header + lb_directory_offset(header->root));
	__u64 words[2];

	memcpy(words, address->bytes, sizeof(words));
	entry += lb_directory_index(header->root, family, words);
	for (int probe = 0; probe < LB_MAX_PROBES && entry->family; probe++, entry++)
		if (entry->family == family && !memcmp(entry->address, words, sizeof(words)))
			return entry;
	return NULL;
}

/* The index + 1 of the service that takes a client's packets, or 0. */
static size_t find_service(const struct dataplane *dp, const struct lb_nat_tuple *tuple)
{
	const uint8_t *arena = (const uint8_t *)dataplane_header(dp);
	struct endpoint destination = nat_tuple_destination(tuple);
	const struct lb_address *entry = find_address(dataplane_header(dp), &destination.address);
	uint64_t key = lb_port_key(tuple->kind & LB_NAT_UDP ? LB_UDP : LB_TCP, destination.port);
	const struct lb_ports *ports;
	const struct lb_pair *pairs;

	if (!entry)
		return 0;
	ports = (const void *)(arena + entry->ports);
	pairs = (const void *)(ports + 1);
	for (uint32_t i = 0; i < ports->count; i++)
		if (key - pairs[i].key <= pairs[i].span)
			return dp->index_of[((const struct lb_service *)(arena + pairs[i].value))
						    ->id];
	return 0;
}

static uint32_t search_seats(const struct lb_service *head, const struct lb_nat_tuple *reply)
{
	const struct lb_backend *backends = (const void *)(head + 1);

	for (uint32_t seat = 1; seat < head->seat_count; seat++)
		if (lb_nat_is_sender(&backends[seat], reply) &&
		    (!backends[seat].port || backends[seat].port == (uint16_t)reply->ports))
			return seat;
	return LB_NOBODY;
}

bool nat_seat_find(const struct dataplane *dp, const struct nat_entry *entry, struct nat_seat *out)
{
	const struct lb_nat_tuple *reply = &entry->tuples[LB_NAT_BACKEND];
	size_t known = dp->index_of[entry->record.service_id % LB_SERVICE_IDS];
	size_t service = known ?: find_service(dp, &entry->tuples[LB_NAT_CLIENT]);

	if (!service)
		return false;
	out->service = service - 1;
	out->head = (const void *)((const uint8_t *)dataplane_header(dp) +
				   dp->services[out->service].offset);
	out->seat = known ? entry->record.seat : search_seats(out->head, reply);
	if (!(out->head->features & 1 << LB_FEATURE_NAT) || out->seat >= out->head->seat_count)
		return false;
	out->backend = (const struct lb_backend *)(out->head + 1) + out->seat;
	return out->seat && lb_nat_is_sender(out->backend, reply);
}

int nat_seat_member(const struct dataplane *dp, const struct nat_seat *seat)
{
	const struct live_service *live = &dp->services[seat->service];
	struct nat_state *state = nat_state(dp);
	uint16_t **members;

	if (!state->member_of) {
		state->member_of = calloc(dp->service_count, sizeof(*state->member_of));
		if (!state->member_of)
			return -1;
		state->member_services = dp->service_count;
	}
	members = &state->member_of[seat->service];
	if (!*members) {
		*members = calloc(seat->head->seat_count, sizeof(**members));
		for (size_t i = 0; *members && i < live->member_count; i++)
			(*members)[live->seat_of[i]] = i;
	}
	return *members ? (*members)[seat->seat] : -1;
}

void nat_seats_forget(struct nat_state *state)
{
	for (size_t i = 0; i < state->member_services; i++)
		free(state->member_of[i]);
	free(state->member_of);
	state->member_of = NULL;
	state->member_services = 0;
}
