#include "plan/keys/summary.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "lib/escape.h"
#include "lib/text.h"
#include "plan/keys/key_counter.h"
#include "plan/keys/key_file.h"

struct summary {
	const struct summary_request *request;
	const struct config_service *service;
	struct key_counter *counter;
	uint64_t keys, total_weight, *slot_keys, *backend_keys;
	uint32_t *hot_slots;
	struct counted_key hot_keys[SUMMARY_MAX_TOP];
	size_t hot_slot_count, hot_key_count;
};

static uint32_t slot_of(const struct summary *summary, const char *key, size_t size)
{
	return service_ring_key_slot(summary->service, summary->request->hash_key, key, size);
}

static void count_key(void *context, const char *key, size_t size)
{
	struct summary *summary = context;

	summary->keys++;
	summary->slot_keys[slot_of(summary, key, size)]++;
	key_counter_add(summary->counter, key, size);
}

static int compare_slots(const void *a, const void *b, void *context)
{
	uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;
	const uint64_t *keys = context;

	if (keys[first] != keys[second])
		return keys[first] > keys[second] ? -1 : 1;
	return (first > second) - (first < second);
}

static void add_up(struct summary *summary)
{
	const struct summary_request *request = summary->request;
	size_t used = 0;

	for (uint32_t slot = 0; slot < summary->service->table_size; slot++) {
		const uint16_t *list;

		if (!summary->slot_keys[slot])
			continue;
		summary->hot_slots[used++] = slot;
		list = replicas_of(request->replicas, slot);
		for (size_t i = 0; i < replicas_count(request->replicas); i++)
			summary->backend_keys[list[i]] += summary->slot_keys[slot];
	}
	for (size_t i = 0; i < summary->service->backend_count; i++)
		summary->total_weight += request->table->weights[i];
	qsort_r(summary->hot_slots, used, sizeof(uint32_t), compare_slots, summary->slot_keys);
	summary->hot_slot_count = used < request->top ? used : request->top;
	summary->hot_key_count = key_counter_top(summary->counter, summary->hot_keys, request->top);
}

static double ratio(double part, double whole)
{
	return whole ? part / whole : 0;
}

static double share_of(const struct summary *summary, size_t backend)
{
	return ratio(summary->backend_keys[backend],
		     summary->keys * replicas_count(summary->request->replicas));
}

/* The share over what the backend's weight calls for. */
static double load_of(const struct summary *summary, size_t backend)
{
	return ratio(share_of(summary, backend) * summary->total_weight,
		     summary->request->table->weights[backend]);
}

static const char *owner_of(const struct summary *summary, uint32_t slot)
{
	const struct service_table *table = summary->request->table;

	return table->owners[slot] == RING_NOBODY ? NULL
						  : table->backends[table->owners[slot]].address;
}

static void print_place_json(const struct summary *summary, uint32_t slot, uint64_t count)
{
	const char *owner = owner_of(summary, slot);

	printf("\"slot\": %u, \"count\": %" PRIu64 ", \"backend\": ", slot, count);
	if (owner)
		printf("\"%s\"}", owner);
	else
		printf("null}");
}

/* Written by hand, since a key need not be the UTF-8 that jansson demands. */
static void print_json(const struct summary *summary)
{
	printf("{\"keys\": %" PRIu64 ", \"count_error\": %" PRIu64 ", \"backends\": [",
	       summary->keys, key_counter_error(summary->counter));
	for (size_t i = 0; i < summary->service->backend_count; i++) {
		const struct config_backend *backend = &summary->service->backends[i];

		printf("%s{\"address\": \"%s\", ", i ? ", " : "", ADDRESS_TEXT(&backend->address));
		if (backend->port)
			printf("\"port\": %u, ", backend->port);
		printf("\"keys\": %" PRIu64 ", \"share\": %.9f, \"load\": %.6f}",
		       summary->backend_keys[i], share_of(summary, i), load_of(summary, i));
	}
	printf("], \"hottest_keys\": [");
	for (size_t i = 0; i < summary->hot_key_count; i++) {
		const struct counted_key *key = &summary->hot_keys[i];

		printf("%s{\"key\": ", i ? ", " : "");
		escape_json(stdout, key->key, key->size);
		printf(", ");
		print_place_json(summary, slot_of(summary, key->key, key->size), key->count);
	}
	printf("], \"hottest_slots\": [");
	for (size_t i = 0; i < summary->hot_slot_count; i++) {
		printf("%s{", i ? ", " : "");
		print_place_json(summary, summary->hot_slots[i],
				 summary->slot_keys[summary->hot_slots[i]]);
	}
	puts("]}");
}

static void print_place(const struct summary *summary, uint32_t slot, uint64_t count, int width)
{
	const char *owner = owner_of(summary, slot);

	printf("%10" PRIu64 "  %6.2f%%  %7u  %-*s", count, 100 * ratio(count, summary->keys), slot,
	       width, owner ? owner : "none");
}

static void print_hottest(const struct summary *summary, int width)
{
	uint64_t error = key_counter_error(summary->counter);

	printf("\nHottest keys");
	if (error)
		printf(" (too many to count exactly: a count may be up to %" PRIu64 " low)", error);
	printf("\n     COUNT    SHARE     SLOT  %-*s  KEY\n", width, "BACKEND");
	for (size_t i = 0; i < summary->hot_key_count; i++) {
		const struct counted_key *key = &summary->hot_keys[i];

		print_place(summary, slot_of(summary, key->key, key->size), key->count, width);
		printf("  %.*s\n", (int)key->size, key->key);
	}
	puts("\nHottest slots\n     COUNT    SHARE     SLOT  BACKEND");
	for (size_t i = 0; i < summary->hot_slot_count; i++) {
		print_place(summary, summary->hot_slots[i],
			    summary->slot_keys[summary->hot_slots[i]], 0);
		putchar('\n');
	}
}

static void print_text(const struct summary *summary)
{
	const struct service_table *table = summary->request->table;
	size_t replicas = replicas_count(summary->request->replicas);
	int width = service_table_width(table);

	printf("%s: %" PRIu64 " key%s", summary->service->name, summary->keys,
	       plural(summary->keys));
	if (replicas != 1)
		printf(", each on %zu backends", replicas);
	printf("\n\n%-*s        KEYS    SHARE  OF FAIR SHARE\n", width, "BACKEND");
	for (size_t i = 0; i < summary->service->backend_count; i++)
		printf("%-*s  %10" PRIu64 "  %6.2f%%  %13.3f\n", width, table->backends[i].address,
		       summary->backend_keys[i], 100 * share_of(summary, i), load_of(summary, i));
	if (summary->keys)
		print_hottest(summary, width);
}

static int summarise(struct summary *summary, struct error *err)
{
	int status;

	if (!summary->counter || !summary->slot_keys || !summary->backend_keys ||
	    !summary->hot_slots)
		return error_set(err, -ENOMEM, "out of memory");
	status = key_file_read(summary->request->path, count_key, summary, err);
	if (status)
		return status;
	add_up(summary);
	if (summary->request->json)
		print_json(summary);
	else
		print_text(summary);
	return 0;
}

int summary_print(const struct summary_request *request, struct error *err)
{
	const struct config_service *service = request->table->service;
	struct summary summary = {
		.request = request,
		.service = service,
		.counter = key_counter_new(),
		.slot_keys = calloc(service->table_size, sizeof(uint64_t)),
		.backend_keys = calloc(service->backend_count + 1, sizeof(uint64_t)),
		.hot_slots = calloc(service->table_size, sizeof(uint32_t)),
	};
	int status = summarise(&summary, err);

	free(summary.hot_slots);
	free(summary.backend_keys);
	free(summary.slot_keys);
	key_counter_free(summary.counter);
	return status;
}
