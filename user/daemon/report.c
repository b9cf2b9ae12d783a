/* Tells a snapshot where the daemon keeps what it needs. */
#include <errno.h>
#include <string.h>

#include "daemon/state.h"
#include "lib/text.h"

_Static_assert((int)ROUTES_TEXT_SIZE <= SNAPSHOT_TEXT_SIZE, "room for a next hop's problem");

/* During a change, the checks already follow the next configuration's order. */
static bool checks_know(const struct daemon *daemon, size_t service, size_t backend)
{
	const struct config *next = daemon->applying;
	const struct config_service *mine = &daemon->config->services[service];

	return !next ||
	       (service < next->service_count && backend < next->services[service].backend_count &&
		!strcmp(next->services[service].name, mine->name) &&
		address_equal(&next->services[service].backends[backend].address,
			      &mine->backends[backend].address));
}

static void diagnose(void *context, size_t service_index, size_t index,
		     struct snapshot_diagnosis *out, char text[SNAPSHOT_TEXT_SIZE])
{
	const struct daemon *daemon = context;
	const struct config_service *service = &daemon->config->services[service_index];
	struct health_verdict verdict;

	if (!checks_know(daemon, service_index, index))
		return;
	health_verdict(daemon->health, service_index, index, &verdict);
	out->reason = verdict.reason;
	out->since = verdict.since;
	out->next_hop_problem =
		routes_explain(daemon->routes, service, &service->backends[index], text) ?: "";
}

static void report(void *context, struct snapshot *snapshot)
{
	struct daemon *daemon = context;

	if (daemon->stale)
		snapshot_warn(snapshot, "the tables could not be updated, so they may name "
					"backends that are down; the log says why");
	parts_report(daemon, snapshot);
}

static bool serve(void *daemon, struct evhttp_request *request, const char *path)
{
	return parts_serve(daemon, request, path);
}

void daemon_describe(void *context, struct snapshot_source *out)
{
	struct daemon *daemon = context;

	*out = (struct snapshot_source){
		.dataplane = daemon->dataplane,
		.config = daemon->config,
		.link_count = daemon->interfaces.link_count,
		.withdrawn = announce_withdrawn(daemon->announce),
		.unready = daemon->config ? parts_unready(daemon) : NULL,
		.diagnose = diagnose,
		.report = report,
		.serve = serve,
		.context = daemon,
	};
	memcpy(out->links, daemon->interfaces.links, sizeof(out->links));
}

struct snapshot *daemon_snapshot(struct daemon *daemon, const struct snapshot_scope *scope)
{
	struct snapshot_source source;

	daemon_describe(daemon, &source);
	return snapshot_take(&source, scope);
}

int daemon_no_service(const char *name, struct error *err)
{
	return error_set(err, -ENOENT, "no service %s; `ringlb status` lists them", QUOTED(name));
}
