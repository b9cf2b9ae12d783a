#include "dataplane/service_writer.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "dataplane/feature.h"
#include "dataplane/flows.h"

static size_t block_size(size_t seats, size_t quic_ids)
{
	return sizeof(struct lb_service) + sizeof(struct stored_service) +
	       seats * (sizeof(struct lb_backend) + sizeof(struct stored_seat) +
			sizeof(struct stored_extra)) +
	       quic_ids * sizeof(struct lb_pair);
}

size_t service_size(const struct config_service *service)
{
	size_t members = service->backend_count, slot = members < NARROW_SEATS ? 1 : 2;

	if (service->tracking[PROTOCOL_TCP] == TRACKING_ON_CHANGE)
		slot += sizeof(uint16_t);
	if (service->second_chance)
		slot += GUE_MAX_HOPS * sizeof(uint16_t);
	return block_size(members + 1, members) + slot * service->table_size + 4UL * LB_LINE;
}

/* A peer's watches are taken for those of the published service, and the change goes on from there.
 */
static void take_peer_watches(struct draft *draft)
{
	struct peer_watches *peer = draft->asked->peer;

	draft->peer_head = *draft->old.head;
	draft->peer_head.base_geometry = peer->base_geometry;
	draft->peer_stored = *draft->old.stored;
	memcpy(draft->peer_stored.timers, peer->timers, sizeof(peer->timers));
	draft->old.head = &draft->peer_head;
	draft->old.stored = &draft->peer_stored;
	draft->old.base = peer->base;
}

static void start_draft(struct draft *draft, uint16_t id)
{
	const struct config_service *service = draft->service;

	draft->head = (struct lb_service){
		.geometry = { .key = service_ring_key(draft->desired->config->hash_key),
			      .size = service->table_size,
			      .port_mask = service->hash_on == HASH_ON_FLOW ? UINT16_MAX : 0 },
		.id = id,
		.counter =
			draft->old.head ? draft->old.head->counter : counter_pool_take(draft->pool),
	};
	if (draft->old.head)
		draft->stored = *draft->old.stored;
	else
		draft->stored = (struct stored_service){
			.dropped_origin =
				counters_read(draft->counters, draft->head.counter).dropped
		};
	memcpy(draft->stored.name, service->name, sizeof(service->name));
	draft->stored.history = draft->desired->history;
}

static uint64_t signature_of(const struct draft *draft)
{
	size_t count = draft->service->backend_count;
	const uint8_t settings[] = {
		draft->head.entry_shift,
		draft->service->second_chance,
		draft->stored.tracking[LB_TCP],
		draft->stored.tracking[LB_UDP],
		draft->watching,
		draft->stored.marks_changes,
		draft->stored.timers[TIMER_GEOMETRY] != 0,
		draft->stored.history,
	};
	uint64_t hash = XXH64(settings, sizeof(settings), draft->fingerprint);

	hash = XXH64(&draft->head.geometry, sizeof(draft->head.geometry), hash);
	hash = XXH64(draft->seat_of, count * sizeof(*draft->seat_of), hash);
	hash = XXH64(draft->usable, count, hash);
	hash = XXH64(draft->steps, count, hash);
	if (draft->service->second_chance)
		hash = XXH64(draft->alive, count, hash);
	for (size_t i = 0; i < count; i++) {
		struct endpoint endpoint = config_backend_endpoint(&draft->service->backends[i]);

		hash = XXH3_64bits_withSeed(&endpoint, sizeof(endpoint), hash);
	}
	return hash;
}

static int draft_table(struct dataplane *dp, struct draft *draft, struct live_service *out,
		       struct error *err)
{
	int result = 0;

	if (!out->ring || out->ring->fingerprint != draft->fingerprint)
		result = ring_cache_get(&dp->rings, draft->service, draft->fingerprint, &out->ring,
					err);
	if (result)
		return result;
	result = draft_owners(draft, out->ring->ring);
	if (!result && draft->service->second_chance)
		result = draft_hops(draft, out->ring);
	if (result)
		return error_system(err, result, "service \"%s\": cannot build its table",
				    draft->service->name);
	draft_watches(draft);
	draft->stored.changed_at = draft->now;
	dp->table_builds++;
	return 0;
}

/* Sets `*offset` to a part with these bytes, or to 0 for none. Those that lie in this very arena
 * are not copied. */
static bool place(struct arena_space *space, const struct lb_header *published, const void *bytes,
		  size_t size, uint32_t *offset)
{
	if (!bytes)
		*offset = 0;
	else if (space->header == published)
		*offset = (const uint8_t *)bytes - (const uint8_t *)published;
	else
		*offset = arena_store(space, bytes, size);
	return !bytes || *offset;
}

static uint32_t share_table(struct destination *to, const uint8_t *table, uint32_t size)
{
	struct shelved_table wanted = { XXH3_64bits(table, size), 0, size };
	struct table_shelf *shelf = &to->shelf;

	for (const struct shelved_table *it = shelf->tables; it < shelf->tables + shelf->count;
	     it++)
		if (it->hash == wanted.hash && it->size == size &&
		    !memcmp((uint8_t *)to->space->header + it->offset, table, size))
			return it->offset;
	wanted.offset = arena_store(to->space, table, size);
	if (wanted.offset)
		shelf->tables[shelf->count++] = wanted;
	return wanted.offset;
}

/* `published` is the arena that the parts lie in, or NULL if they are the draft's. */
static bool place_parts(struct destination *to, const struct lb_header *published,
			const struct service_view *parts, struct draft *draft)
{
	struct lb_service *head = &draft->head;

	if (!parts->base)
		head->use_base[LB_TCP] = head->use_base[LB_UDP] = false;
	if (to->space->header != published && !draft->stored.watched)
		head->table = share_table(to, parts->table, stored_table_size(head));
	else
		place(to->space, published, parts->table, stored_table_size(head), &head->table);
	return head->table &&
	       place(to->space, published, parts->base, stored_base_size(head), &head->base) &&
	       place(to->space, published, parts->hops, stored_hops_size(head), &head->hops);
}

/* Returns the block's offset, or 0. `same_arena`: the old block may be kept if it is equal. */
static uint32_t place_block(struct arena_space *space, struct draft *draft, uint32_t old_offset,
			    bool same_arena)
{
	size_t seats = draft->head.seat_count, at = 0;
	const struct {
		const void *bytes;
		size_t size;
	} parts[] = {
		{ &draft->head, sizeof(draft->head) },
		{ draft->backends, seats * sizeof(*draft->backends) },
		{ &draft->stored, sizeof(draft->stored) },
		{ draft->seats, seats * sizeof(*draft->seats) },
		{ draft->quic, draft->head.quic_count * sizeof(*draft->quic) },
		{ draft->extras, seats * sizeof(*draft->extras) },
	};
	const size_t count = sizeof(parts) / sizeof(*parts);
	uint8_t *arena = (uint8_t *)space->header;
	bool equal = old_offset && same_arena;
	uint32_t offset;

	draft->stored.size = block_size(seats, draft->head.quic_count);
	draft->stored.extras = draft->stored.size - seats * sizeof(*draft->extras);
	draft->head.quic = draft->stored.extras - draft->head.quic_count * sizeof(*draft->quic);
	for (size_t i = 0; equal && i < count; at += parts[i++].size)
		equal = !memcmp(arena + old_offset + at, parts[i].bytes, parts[i].size);
	if (equal)
		return old_offset;
	offset = at = arena_reserve(space, draft->stored.size);
	for (size_t i = 0; offset && i < count; at += parts[i++].size)
		memcpy(arena + at, parts[i].bytes, parts[i].size);
	return offset;
}

int service_write(struct dataplane *dp, struct draft *draft, const struct live_service *old,
		  struct destination *to, struct live_service *out, struct error *err)
{
	size_t members = draft->service->backend_count;
	struct service_view parts = draft->old;

	if (!draft->index)
		flows_note_losses(dp);
	draft->asked = &dp->sweep.services[out->id];
	if (old && draft->asked->peer)
		take_peer_watches(draft);
	start_draft(draft, out->id);
	draft_seats(draft);
	draft_backends(draft);
	draft_tracking(draft);
	features_draft(dp, draft);
	out->signature = signature_of(draft);
	out->rebuilt = !old || old->signature != out->signature || draft->asked->peer ||
		       draft->asked->needs_watches;
	out->ring = old ? old->ring : NULL;
	if (out->rebuilt) {
		int result = draft_table(dp, draft, out, err);

		if (result)
			return result;
		parts.table = (uint8_t *)draft->table;
		parts.base = draft->has_base ? draft->base : NULL;
		parts.hops = draft->service->second_chance ? draft->hops : NULL;
	} else {
		out->all_running = old->all_running;
		memcpy(out->digest, old->digest, sizeof(out->digest));
	}
	out->member_count = members;
	out->seat_of = malloc((members + 1) * sizeof(*out->seat_of));
	if (!out->seat_of)
		return error_system(err, -ENOMEM, "service \"%s\"", draft->service->name);
	memcpy(out->seat_of, draft->seat_of, members * sizeof(*out->seat_of));
	if (!place_parts(to, out->rebuilt ? NULL : dataplane_header(dp), &parts, draft))
		return -ENOSPC;
	out->offset = place_block(to->space, draft, old ? old->offset : 0,
				  to->space->header == dataplane_header(dp));
	return out->offset ? 0 : -ENOSPC;
}
