/* Checks that are due wait in lanes, which are drained in turn, a slice in each turn of the loop.
 * So the daemon keeps answering, and a probe's timeout starts only when the probe does.
 *
 * A probe of a silent backend holds its descriptor for the whole timeout. So that such probes
 * cannot starve the rest, a lane may hold only a few times as much as is still free. */
#include "health/scheduler.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/resource.h>

#include "lib/clock.h"

enum {
	SLICE_MS = 5,
	SLICE_PROBES = 128,
	GRID_MS = 10, /* checks that are due within it share one wake-up */
	MOST_RESERVED_DESCRIPTORS = 1024,
	FIRST_ROUND_ADDRESSES = 16,
	LANE_SHARE = 7, /* so a lane alone gets seven eighths */
	RESERVED_PORTS = 64,
};

static const struct check_method *method_of(const struct check *check)
{
	return &check->key.group->key.method;
}

static void drain_soon(struct scheduler *scheduler)
{
	if (scheduler->waiting && !evtimer_pending(scheduler->drain, NULL))
		clock_arm(scheduler->drain, 0);
}

static size_t lane_of(const struct check *check)
{
	if (check->silent && check->verdict.health != HEALTH_UP)
		return SCHEDULER_LANES - 1;
	return check->service_index % SCHEDULER_SERVICE_LANES +
	       (check->started ? SCHEDULER_SERVICE_LANES : 0);
}

static void enqueue(struct check *check)
{
	check->queued = true;
	check->lane = &check->scheduler->lanes[lane_of(check)];
	TAILQ_INSERT_TAIL(&check->lane->queue, check, queue_link);
	check->scheduler->waiting++;
	drain_soon(check->scheduler);
}

static void dequeue(struct check *check)
{
	TAILQ_REMOVE(&check->lane->queue, check, queue_link);
	check->scheduler->waiting--;
	check->queued = false;
}

/* `sign` is 1 for a probe that starts, and -1 for one that ends. */
static void account(const struct check *check, int sign)
{
	for (int resource = 0; resource < PROBE_RESOURCES; resource++) {
		int need = sign * (int)probe_need(method_of(check), resource);

		check->lane->held[resource] += need;
		check->scheduler->held[resource] += need;
	}
}

static bool may_start(const struct scheduler *scheduler, const struct check *check)
{
	for (int resource = 0; resource < PROBE_RESOURCES; resource++)
		if (probe_need(method_of(check), resource) &&
		    check->lane->held[resource] + LANE_SHARE * scheduler->held[resource] >=
			    LANE_SHARE * scheduler->limit[resource])
			return false;
	return true;
}

static struct check *next_check(struct scheduler *scheduler)
{
	for (int i = 0; scheduler->waiting && i < SCHEDULER_LANES; i++) {
		struct check *check;

		scheduler->turn = (scheduler->turn + 1) % SCHEDULER_LANES;
		check = TAILQ_FIRST(&scheduler->lanes[scheduler->turn].queue);
		if (check && may_start(scheduler, check))
			return check;
	}
	return NULL;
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
	account(check, -1);
	drain_soon(check->scheduler);
}

static void on_probe_done(void *context, enum probe_result result, const char *reason)
{
	struct check *check = context;
	struct scheduler *scheduler = check->scheduler;

	release_probe(check);
	check->silent = result == PROBE_UNANSWERED;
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

static struct probe_target target_of(struct check *check)
{
	const struct endpoint *backend = &check->key.backend;
	const struct check_method *method = method_of(check);
	struct probe_target target = {
		.method = method,
		.backend = { .address = backend->address, .port = backend->port,
			     .has_mac = check->key.has_mac },
		.destination = backend->address,
		.port = method->health.port ?: backend->port ?: method->usual_port,
		.refusal = &check->refusal,
	};

	memcpy(target.backend.mac, check->key.mac, sizeof(check->key.mac));
	/* A port that gets no flows, such as one for administration, expects no header. */
	target.proxy_header =
		method->proxy_protocol &&
		(backend->port ? target.port == backend->port : method->usual_port_serves);
	choose_service_address(check, &target);
	return target;
}

static void start_probe(struct check *check, int64_t now)
{
	struct probe_target target = target_of(check);

	account(check, 1);
	check->started = now;
	check->probe = probe_start(&check->scheduler->prober, &target, on_probe_done, check);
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
		check = next_check(scheduler);
		if (!check && scheduler->waiting)
			scheduler->crowded(scheduler->context);
		if (!check)
			return;
		dequeue(check);
		/* A late start moves the later ones, so that results stay an interval apart. */
		if (now - check->due > GRID_MS)
			check->due = now;
		start_probe(check, now);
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
	size_t descriptors = raise_descriptor_limit();

	for (int i = 0; i < SCHEDULER_LANES; i++)
		TAILQ_INIT(&scheduler->lanes[i].queue);
	scheduler->limit[PROBE_DESCRIPTORS] = descriptors;
	scheduler->limit[PROBE_FORWARD_PORTS] = FORWARD_PORTS - RESERVED_PORTS;
	scheduler->spares.most = MIN(descriptors / 8, MOST_SPARE_SOCKETS);
	scheduler->prober.routes = routes;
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

static bool has_ipv6_address(const struct config_service *service)
{
	for (size_t i = 0; i < service->address_count; i++)
		if (service->addresses[i].family == AF_INET6)
			return true;
	return false;
}

void scheduler_follow(struct scheduler *scheduler, const struct config *config)
{
	bool *pins = &scheduler->prober.pins_ipv6_source;

	forwarder_follow(scheduler->prober.forwarder, config);
	*pins = false;
	for (size_t i = 0; !*pins && i < config->service_count; i++)
		*pins = !forward_mode(config->services[i].forward)->translates_destination &&
			has_ipv6_address(&config->services[i]);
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
