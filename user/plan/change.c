#include "plan/change.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static size_t backend_count(const struct config_service *service)
{
	return service ? service->backend_count : 0;
}

bool change_rehashes(const struct plan *plan, const struct plan_service *service)
{
	return service->old && service->new &&
	       (strcmp(plan->old->hash_key, plan->new->hash_key) ||
		service->old->hash_on != service->new->hash_on);
}

bool change_may_move(const struct plan *plan, const struct plan_service *service)
{
	const struct config_service *old = service->old, *new = service->new;

	if (!old || !new || change_rehashes(plan, service) || old->all_down != new->all_down ||
	    old->backend_count != new->backend_count ||
	    service_ring_fingerprint(old) != service_ring_fingerprint(new))
		return true;
	for (size_t i = 0; i < old->backend_count; i++)
		if (old->backends[i].drain != new->backends[i].drain ||
		    !config_same_backend(&old->backends[i], &new->backends[i]))
			return true;
	return false;
}

static void mark_down(const struct config_service *service, const json_t *status, bool *healthy)
{
	json_t *entry;
	size_t i;

	json_array_foreach(json_object_get(status, "backends"), i, entry) {
		struct endpoint endpoint = { 0 };
		struct config_backend *backend;
		const char *text, *state;
		int passes = true, port = 0;
		struct error ignored;

		if (json_unpack(entry, "{ss ss s?b s?i}", "address", &text, "state", &state,
				"healthy", &passes, "port", &port) ||
		    (passes && strcmp(state, "down")) || address_parse(text, &endpoint.address))
			continue;
		endpoint.port = port;
		if (!config_pick_backend(service, &endpoint, &backend, &ignored))
			healthy[backend - service->backends] = false;
	}
}

static int build_side(struct service_table *table, const struct config_service *service,
		      const json_t *status, struct error *err)
{
	bool healthy[CONFIG_MAX_BACKENDS];

	if (!service)
		return 0;
	memset(healthy, true, sizeof(healthy));
	if (service->health.type != CHECK_NONE)
		mark_down(service, status, healthy);
	return service_table_build(table, service, healthy, err);
}

/* Fills in each party's old half, and `weights` by party. */
static void list_old_parties(struct change *change, uint16_t *weights)
{
	const struct service_table *table = &change->old;

	for (size_t i = 0; i < backend_count(table->service); i++) {
		change->parties[change->count++] = (struct party){
			.address = table->backends[i].address,
			.old = &table->service->backends[i],
			.remark = "removed",
			.slots_before = table->slots[i],
			.before = service_table_share(table, i),
		};
		weights[i] = table->weights[i];
	}
}

/* Likewise the new halves; `numbers` gets the party of each new backend. */
static void list_new_parties(struct change *change, uint16_t *weights, uint16_t *numbers)
{
	const struct service_table *table = &change->new;
	const struct config_service *old = change->old.service;

	for (size_t i = 0; i < backend_count(table->service); i++) {
		const struct config_backend *backend = &table->service->backends[i];
		const struct config_backend *same = old ? config_find_same(old, backend) : NULL;
		struct party *party;

		numbers[i] = same ? (size_t)(same - old->backends) : change->count++;
		party = &change->parties[numbers[i]];
		party->address = table->backends[i].address;
		party->new = backend;
		party->remark = !same              ? "added"
				: table->usable[i] ? NULL
						   : table->backends[i].state;
		party->slots_after = table->slots[i];
		party->after = service_table_share(table, i);
		weights[numbers[i]] = table->weights[i];
	}
}

static void align_tables(struct change *change, const uint16_t *numbers)
{
	const struct service_table *old = &change->old, *new = &change->new;

	for (uint64_t slot = 0; slot < change->size; slot++) {
		uint16_t from = RING_NOBODY, to = RING_NOBODY;

		if (old->service)
			from = old->owners[(2 * slot + 1) * old->service->table_size /
					   (2 * change->size)];
		if (new->service)
			to = new->owners[slot] == RING_NOBODY ? RING_NOBODY
							      : numbers[new->owners[slot]];
		change->before[slot] = from;
		change->after[slot] = to;
		if (from != to && from != RING_NOBODY)
			change->parties[from].gives++;
		if (from != to && to != RING_NOBODY)
			change->parties[to].takes++;
	}
}

static int compare_tables(struct change *change)
{
	size_t room = backend_count(change->old.service) + backend_count(change->new.service) + 1;
	uint16_t *scratch = calloc(3 * room, sizeof(*scratch));
	int status = -ENOMEM;

	change->parties = calloc(room, sizeof(*change->parties));
	change->before = calloc(change->size, sizeof(*change->before));
	change->after = calloc(change->size, sizeof(*change->after));
	if (scratch && change->parties && change->before && change->after) {
		uint16_t *old_weights = scratch, *new_weights = scratch + room,
			 *numbers = scratch + 2 * room;

		list_old_parties(change, old_weights);
		list_new_parties(change, new_weights, numbers);
		align_tables(change, numbers);
		status = ring_movement(&(struct ring_side){ change->before, old_weights },
				       &(struct ring_side){ change->after, new_weights },
				       change->size, change->count, &change->movement);
	}
	free(scratch);
	return status;
}

/* A rehashed client keeps its backend only by chance. */
static double moved_share(const struct change *change)
{
	double moved = 1;

	if (!change->rehashed ||
	    (change->before[0] == RING_NOBODY && change->after[0] == RING_NOBODY))
		return (double)change->movement.moved / change->size;
	for (size_t i = 0; i < change->count; i++)
		moved -= change->parties[i].before * change->parties[i].after;
	return moved;
}

static bool differs_from_daemon(const struct change *change, const json_t *status)
{
	const char *theirs = json_string_value(json_object_get(status, "digest"));
	char ours[DIGEST_SIZE];

	if (!theirs || !change->old.service)
		return false;
	service_ring_digest(change->old.service, change->old.owners, ours);
	return strcmp(ours, theirs);
}

static void add_notes(struct change *change, const json_t *status)
{
	const struct config_service *old = change->old.service, *new = change->new.service;
	const char **note = change->notes;

	if (change->rehashed)
		*note++ = "hash_key or hash_on changes, so every client gets another slot.";
	if (old && new && old->table_size != new->table_size)
		*note++ = "table_size changes: slots are those of the new table.";
	if (old && new && old->algorithm != new->algorithm)
		*note++ = "The algorithm changes.";
	if (old && new && change->movement.needless &&
	    (new->algorithm == ALGORITHM_JUMP || new->algorithm == ALGORITHM_MODULO))
		*note++ = "This algorithm numbers the backends in the file's order.";
	if (new && change->after[0] == RING_NOBODY)
		*note++ = "Afterwards no backend can take new flows, so they are dropped.";
	if (differs_from_daemon(change, status))
		*note = "The daemon's table is not yet the one planned from, as in a slow start.";
}

int change_build(struct change *change, const struct plan *plan, const struct plan_service *service,
		 struct error *err)
{
	const struct config_service *latest = service->new ? service->new : service->old;
	int status;

	*change = (struct change){ .name = latest->name,
				   .size = latest->table_size,
				   .rehashed = change_rehashes(plan, service) };
	status = build_side(&change->old, service->old, service->status, err);
	if (!status)
		status = build_side(&change->new, service->new, service->status, err);
	if (status)
		return status;
	if (compare_tables(change))
		return error_set(err, -ENOMEM, "out of memory");
	change->moved_share = moved_share(change);
	add_notes(change, service->status);
	return 0;
}

void change_release(struct change *change)
{
	free(change->after);
	free(change->before);
	free(change->parties);
	service_table_release(&change->new);
	service_table_release(&change->old);
}

void change_summarise(const struct change *change, char *text, size_t size)
{
	const struct ring_movement *movement = &change->movement;
	double percent = 100.0 / change->size;

	if (!change->old.service || !change->new.service)
		snprintf(text, size, "service %s, with %u slots",
			 change->new.service ? "added" : "removed", change->size);
	else if (change->rehashed)
		snprintf(text, size,
			 "about %.2f%% of the clients change backend; %u of %u slots move",
			 100 * change->moved_share, movement->moved, change->size);
	else if (!movement->moved)
		snprintf(text, size, "no slot moves");
	else
		snprintf(text, size,
			 "%u of %u slots move (%.2f%%); least possible %.2f%%, needless %.2f%%",
			 movement->moved, change->size, percent * movement->moved,
			 percent * movement->least, percent * movement->needless);
}

const char *change_address(const struct change *change, uint16_t party)
{
	return party == RING_NOBODY ? NULL : change->parties[party].address;
}

bool change_next_range(const struct change *change, struct slot_range *range)
{
	const uint16_t *before = change->before, *after = change->after;
	uint32_t first = range->end, end;

	while (first < change->size && before[first] == after[first])
		first++;
	if (first == change->size)
		return false;
	for (end = first;
	     end < change->size && before[end] == before[first] && after[end] == after[first];)
		end++;
	*range = (struct slot_range){ first, end, change_address(change, before[first]),
				      change_address(change, after[first]) };
	return true;
}
