/* Rings are pure and take most of a large start, so many are built side by side. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>

#include "dataplane/ring_cache.h"

enum {
	MOST_HELPERS = 7,
	RINGS_FOR_A_HELPER = 8
};

struct order {
	uint64_t fingerprint;
	const struct config_service *service; /* NULL: the cache has it */
	struct cached_ring *built;
};

struct orders {
	struct order *list;
	size_t count, next;
};

/* Of equal rings, one that the cache has comes first. */
static int by_fingerprint(const void *first, const void *second)
{
	const struct order *a = first, *b = second;

	if (a->fingerprint != b->fingerprint)
		return a->fingerprint < b->fingerprint ? -1 : 1;
	return !b->service - !a->service;
}

static struct orders list_missing(const struct cached_ring *cache, const struct config *config,
				  const uint64_t *fingerprints)
{
	size_t total = config->service_count, at = 0;
	struct orders orders = { 0 };
	uint64_t last = 0;

	for (const struct cached_ring *entry = cache; entry; entry = entry->next)
		total++;
	orders.list = calloc(total + 1, sizeof(*orders.list));
	if (!orders.list)
		return orders;
	for (; cache; cache = cache->next)
		orders.list[at++].fingerprint = cache->fingerprint;
	for (size_t i = 0; at < total; i++)
		orders.list[at++] = (struct order){ fingerprints[i], &config->services[i], NULL };
	qsort(orders.list, total, sizeof(*orders.list), by_fingerprint);
	for (size_t i = 0; i < total; i++) {
		struct order order = orders.list[i];

		if (order.service && (i == 0 || order.fingerprint != last))
			orders.list[orders.count++] = order;
		last = order.fingerprint;
	}
	return orders;
}

/* False when none is left. */
static bool build_next(struct orders *orders)
{
	size_t at = __atomic_fetch_add(&orders->next, 1, __ATOMIC_RELAXED);
	struct cached_ring *own = NULL;
	struct error ignored;

	if (at >= orders->count)
		return false;
	ring_cache_get(&own, orders->list[at].service, orders->list[at].fingerprint,
		       &orders->list[at].built, &ignored);
	return true;
}

static void *help(void *orders)
{
	while (build_next(orders))
		;
	return NULL;
}

/* Returns how many have started. They take no signal. */
static size_t start_helpers(struct orders *orders, pthread_t helpers[MOST_HELPERS])
{
	sigset_t all, before;
	size_t count = 0;
	cpu_set_t cpus;

	if (sched_getaffinity(0, sizeof(cpus), &cpus))
		return 0;
	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	while (count < MOST_HELPERS && count + 1 < (size_t)CPU_COUNT(&cpus) &&
	       (count + 1) * RINGS_FOR_A_HELPER < orders->count &&
	       !pthread_create(&helpers[count], NULL, help, orders))
		count++;
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return count;
}

void ring_cache_fill(struct cached_ring **cache, const struct config *config,
		     const uint64_t *fingerprints, void (*serve_queries)(void *context),
		     void *context)
{
	struct orders orders = list_missing(*cache, config, fingerprints);
	pthread_t helpers[MOST_HELPERS];
	size_t count = start_helpers(&orders, helpers);

	while (build_next(&orders))
		if (serve_queries)
			serve_queries(context);
	while (count)
		pthread_join(helpers[--count], NULL);
	for (size_t i = 0; i < orders.count; i++)
		if (orders.list[i].built) {
			orders.list[i].built->next = *cache;
			*cache = orders.list[i].built;
		}
	free(orders.list);
}
