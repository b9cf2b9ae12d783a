#include "dataplane/change.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "dataplane/directory.h"
#include "dataplane/feature.h"
#include "dataplane/ingress.h"
#include "dataplane/service_writer.h"

struct writer {
	struct dataplane *dp;
	const struct config *config;
	struct stored_root root;
	struct counter_pool pool;
	struct destination to;
	struct parts parts;
	const struct live_service *old[CONFIG_MAX_SERVICES]; /* what each service continues */
	bool continued[CONFIG_MAX_SERVICES];                 /* by old index */
	uint32_t offsets[CONFIG_MAX_SERVICES];
	uint64_t fingerprints[CONFIG_MAX_SERVICES];
	struct draft draft;
};

size_t change_size(const struct config *config)
{
	size_t size = directory_size(config) + INGRESS_SIZE + features_size(config);

	for (size_t i = 0; i < config->service_count; i++)
		size += service_size(&config->services[i]);
	return size;
}

static void continue_service(struct writer *writer, size_t service, size_t old)
{
	if (!writer->continued[old])
		writer->old[service] = &writer->dp->services[old];
	writer->continued[old] = true;
}

/* Services mostly keep their order, so each search starts after the last find. */
static void pair_by_name(struct writer *writer)
{
	const struct dataplane *dp = writer->dp;
	size_t next = 0;

	for (size_t i = 0; i < writer->config->service_count; i++)
		for (size_t step = 0; step < dp->service_count; step++) {
			size_t old = (next + step) % dp->service_count;

			if (!strcmp(dataplane_view(dp, old).stored->name,
				    writer->config->services[i].name)) {
				continue_service(writer, i, old);
				next = old + 1;
				break;
			}
		}
}

/* A service that has been renamed keeps its flows. */
static void pair_by_address(struct writer *writer)
{
	struct lb_header *header = dataplane_header(writer->dp);

	for (size_t i = 0; i < writer->config->service_count; i++) {
		uint32_t offset = writer->old[i]
					  ? 0
					  : directory_overlap(header, &writer->config->services[i]);

		if (offset)
			continue_service(
				writer, i,
				writer->dp->index_of[stored_view(header, offset).head->id] - 1);
	}
}

static void pair_services(struct writer *writer)
{
	const struct dataplane *dp = writer->dp;

	writer->root = *stored_root(dataplane_header(dp));
	pair_by_name(writer);
	pair_by_address(writer);
	for (size_t i = 0; i < dp->service_count; i++) {
		struct service_view view = dataplane_view(dp, i);

		if (!writer->continued[i])
			writer->root.retired_packets +=
				counters_of_service(&dp->maps.counters, &view).packets;
	}
}

/* Ids go round, so that the records of a removed service are swept before its id comes again. */
static uint16_t take_id(struct writer *writer)
{
	uint16_t id;

	do {
		id = writer->root.next_id;
		writer->root.next_id = (id + 1) % LB_SERVICE_IDS;
	} while (writer->dp->index_of[id]);
	return id;
}

static int write_services(struct writer *writer, struct change *change, struct error *err)
{
	struct lb_header *header = dataplane_header(writer->dp);
	struct draft *draft = &writer->draft;

	for (size_t i = 0; i < writer->config->service_count; i++) {
		const struct live_service *old = writer->old[i];
		struct live_service *service = &change->services[i];
		int result;

		draft->service = &writer->config->services[i];
		draft->index = i;
		draft->fingerprint = writer->fingerprints[i];
		draft->old = old && header ? stored_view(header, old->offset)
					   : (struct service_view){ 0 };
		service->id = old ? old->id : take_id(writer);
		result = service_write(writer->dp, draft, old, &writer->to, service, err);
		if (result)
			return result;
		writer->offsets[i] = service->offset;
		if (draft->desired->serve_queries)
			draft->desired->serve_queries(draft->desired->context);
	}
	return 0;
}

static double seconds_now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static int build_services(struct writer *writer, struct change *change, struct error *err)
{
	const struct dataplane_desired *desired = writer->draft.desired;
	struct dataplane *dp = writer->dp;
	uint64_t builds = dp->table_builds;
	double start = seconds_now();
	int result;

	for (size_t i = 0; i < writer->config->service_count; i++)
		writer->fingerprints[i] = service_ring_fingerprint(&writer->config->services[i]);
	ring_cache_fill(&dp->rings, writer->config, writer->fingerprints, desired->serve_queries,
			desired->context);
	result = write_services(writer, change, err);
	if (dp->table_builds != builds)
		dp->table_build_seconds += seconds_now() - start;
	return result;
}

static int write_all(struct writer *writer, struct change *change, struct error *err)
{
	int result;

	if (dataplane_header(writer->dp))
		pair_services(writer);
	ingress_write(&writer->parts, writer->draft.desired);
	result = features_write(writer->dp, writer->draft.desired, &writer->parts, err);
	if (!result)
		result = build_services(writer, change, err);
	if (!result)
		result = parts_finish(&writer->parts, err);
	if (result)
		return result;
	change->due = writer->draft.due;
	change->counters = writer->pool.end;
	writer->root.max_flows = writer->config->max_flows;
	result = directory_write(writer->to.space, writer->config, writer->offsets, writer->root,
				 &change->root);
	if (!result)
		*parts_index_at(writer->to.space->header, change->root) = writer->parts.index;
	return result == -ENOMEM ? error_system(err, result, "cannot list the services") : result;
}

int change_write(struct dataplane *dp, const struct dataplane_desired *desired,
		 struct arena_space *space, struct change *out, struct error *err)
{
	/* Not calloc(), which may clear all of it and so make it resident. */
	struct writer *writer = mmap(NULL, sizeof(*writer), PROT_READ | PROT_WRITE,
				     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	size_t count = desired->config->service_count;
	int result;

	if (writer == MAP_FAILED)
		return error_system(err, -errno, "cannot prepare a change");
	*out = (struct change){ .services = calloc(count + 1, sizeof(*out->services)),
				.started = dataplane_now(dp) };
	writer->dp = dp;
	writer->to.space = space;
	writer->parts = (struct parts){ .space = space, .published = dataplane_header(dp) };
	writer->config = desired->config;
	writer->draft.desired = desired;
	writer->draft.counters = &dp->maps.counters;
	writer->draft.pool = &writer->pool;
	writer->draft.now = out->started;
	if (!out->services ||
	    counter_pool_open(&writer->pool, dataplane_header(dp), &dp->maps.counters))
		result = error_system(err, -ENOMEM, "cannot prepare a change");
	else
		result = write_all(writer, out, err);
	if (result) {
		live_services_free(out->services, count);
		out->services = NULL;
	}
	parts_close(&writer->parts);
	counter_pool_close(&writer->pool);
	munmap(writer, sizeof(*writer));
	return result;
}
