/* Checks that are due wait in one queue, which is drained a slice in each turn of the loop and only
 * while descriptors last. So the daemon keeps answering, and a probe's timeout starts only when the
 * probe does. */
#include "health/scheduler.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "lib/clock.h"

enum {
	SLICE_MS = 5,
	SLICE_PROBES = 128,
	GRID_MS = 10, /* checks that are due within it share one wake-up */
	MOST_RESERVED_DESCRIPTORS = 1024,
	FIRST_ROUND_ADDRESSES = 16,
};

static const struct check_method *method_of(const struct check *check)
{
	return &check->key.group->key.method;
}

static void drain_soon(struct scheduler *scheduler)
{
	if (!TAILQ_EMPTY(&scheduler->queue) && !evtimer_pending(scheduler->drain, NULL))
		clock_arm(scheduler->drain, 0);
}

static void enqueue(struct check *check)
{
	check->queued = true;
	TAILQ_INSERT_TAIL(&check->scheduler->queue, check, queue_link);
	drain_soon(check->scheduler);
}

static void dequeue(struct check *check)
{
	TAILQ_REMOVE(&check->scheduler->queue, check, queue_link);
	check->queued = false;
}

static void on_due(evutil_socket_t fd, short events, void *check)
{
	(void)fd, (void)events;
	enqueue(check);
}

static void schedule_next(struct check *check, bool passed)
{
	uint32_t interval = method_of(check)->health.interval;
	int64_t now = clock_now_ms();

	/* All checks start together; one shorter pause spreads them over the interval. */
	if (passed && !check->spread) {
		check->spread = true;
		check->due = now + 1 + arc4random_uniform(interval);
	} else {
		check->due += interval;
	}
	if (check->due < now)
		check->due = now;
	clock_arm(check->timer, check->due - now - (interval > GRID_MS ? check->due % GRID_MS : 0));
}

/* A service's addresses take turns, and a failing one is probed until it passes. Before a backend
 * first gets traffic they are probed in a row; true while that is going on. */
static bool advance_address(struct check *check, enum probe_result result)
{
	size_t count = check->key.group->address_count;

	if (result != PROBE_PASSED || count < 2) {
		check->addresses_passed = 0;
		return false;
	}
	check->address_index = (check->address_index + 1) % count;
	check->addresses_passed++;
	return !check->verdict.proven && check->addresses_passed < count &&
	       (check->scheduler->once || check->addresses_passed < FIRST_ROUND_ADDRESSES);
}

static void release_probe(struct check *check)
{
	check->probe = NULL;
	check->scheduler->descriptors -= probe_descriptors(method_of(check));
	drain_soon(check->scheduler);
}

static void on_probe_done(void *context, enum probe_result result, const char *reason)
{
	struct check *check = context;
	struct scheduler *scheduler = check->scheduler;

	release_probe(check);
	if (advance_address(check, result)) {
		enqueue(check);
		return;
	}
	if (!scheduler->once)
		schedule_next(check, result == PROBE_PASSED);
	scheduler->result(scheduler->context, check, result, reason);
}

/* Passes over addresses of a family that this host lacks; if all are, the probe says so. */
static void choose_service_address(struct check *check, struct probe_target *target)
{
	const struct check_group *group = check->key.group;
	uint8_t lacking = 0;

	for (size_t i = 0; i < group->address_count; i++) {
		target->destination = group->addresses[check->address_index];
		if (target->destination.family != lacking &&
		    forward_has_source(check->scheduler->prober.forwarder, target))
			return;
		lacking = target->destination.family;
		check->address_index = (check->address_index + 1) % group->address_count;
	}
}

static void start_probe(struct check *check)
{
	struct scheduler *scheduler = check->scheduler;
	struct probe_target target = { .method = method_of(check),
				       .backend = check->key.backend,
				       .destination = check->key.backend,
				       .has_mac = check->key.has_mac,
				       .refusal = &check->refusal };

	memcpy(target.mac, check->key.mac, sizeof(target.mac));
	choose_service_address(check, &target);
	scheduler->descriptors += probe_descriptors(target.method);
	check->probe = probe_start(&scheduler->prober, &target, on_probe_done, check);
	if (!check->probe)
		on_probe_done(check, PROBE_UNSENT, "out of memory");
}

static void on_drain(evutil_socket_t fd, short events, void *context)
{
	struct scheduler *scheduler = context;
	int64_t start = clock_now_ms(), now = start;
	struct check *check;

	(void)fd, (void)events;
	/* Timeouts count from the loop's cached time, which a long callback leaves far behind. */
	event_base_update_cache_time(scheduler->prober.base);
	for (int i = 0; i < SLICE_PROBES && now - start < SLICE_MS; i++, now = clock_now_ms()) {
		check = TAILQ_FIRST(&scheduler->queue);
		if (!check)
			return;
		if (scheduler->descriptors >= scheduler->descriptor_limit) {
			scheduler->crowded(scheduler->context);
			return;
		}
		dequeue(check);
		/* A late start moves the later ones, so that results stay an interval apart. */
		if (now - check->due > GRID_MS)
			check->due = now;
		start_probe(check);
	}
	drain_soon(scheduler);
}

static size_t raise_descriptor_limit(void)
{
	struct rlimit limit = { 0 };
	rlim_t reserved;

	getrlimit(RLIMIT_NOFILE, &limit);
	if (!setrlimit(RLIMIT_NOFILE, &(struct rlimit){ limit.rlim_max, limit.rlim_max }))
		limit.rlim_cur = limit.rlim_max;
	reserved = limit.rlim_cur / 2;
	return limit.rlim_cur -
	       (reserved < MOST_RESERVED_DESCRIPTORS ? reserved : MOST_RESERVED_DESCRIPTORS);
}

int scheduler_open(struct scheduler *scheduler, struct event_base *base,
		   const struct routes *routes, struct error *err)
{
	TAILQ_INIT(&scheduler->queue);
	scheduler->descriptor_limit = raise_descriptor_limit();
	scheduler->prober.base = base;
	scheduler->prober.spares = &scheduler->spares;
	scheduler->prober.forwarder = forwarder_new(base, routes);
	scheduler->prober.stalls = stall_meter_new(base);
	scheduler->drain = evtimer_new(base, on_drain, scheduler);
	if (!scheduler->prober.forwarder || !scheduler->prober.stalls || !scheduler->drain)
		return error_system(err, -ENOMEM, "cannot start the health checks");
	return http_client_new(base, &scheduler->prober.http, err);
}

void scheduler_close(struct scheduler *scheduler)
{
	http_client_free(scheduler->prober.http);
	if (scheduler->drain)
		event_free(scheduler->drain);
	spare_sockets_close(&scheduler->spares);
	stall_meter_free(scheduler->prober.stalls);
	forwarder_free(scheduler->prober.forwarder);
}

int scheduler_add(struct scheduler *scheduler, struct check *check)
{
	check->timer = evtimer_new(scheduler->prober.base, on_due, check);
	if (!check->timer)
		return -ENOMEM;
	check->scheduler = scheduler;
	enqueue(check);
	return 0;
}

void scheduler_remove(struct check *check)
{
	if (!check->timer)
		return;
	if (check->queued)
		dequeue(check);
	if (check->probe) {
		probe_cancel(check->probe);
		release_probe(check);
	}
	event_free(check->timer);
	check->timer = NULL;
	free(check->refusal.text);
}
