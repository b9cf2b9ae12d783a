#include "net/next_hop_log.h"

#include "lib/log.h"
#include "net/paths.h"
#include "net/routes.h"

enum {
	MOST_LINES = 10 /* one gateway may take thousands of backends with it */
};

static const char *find_problem(const struct routes *routes, const struct path *path)
{
	const char *problem = NULL;

	for (unsigned int use = 1; use <= path->uses && !problem; use <<= 1) {
		struct config_backend backend = { path->backend, .has_mac = use == USE_GIVEN_MAC };
		struct config_service service = { .forward = use == USE_TUNNEL ? FORWARD_IPIP
									       : FORWARD_L2 };

		if (path->uses & use)
			problem = routes_problem(routes, &service, &backend);
	}
	return problem;
}

void next_hop_log_changes(const struct routes *routes)
{
	const struct item_set *set = &routes_paths(routes)->set;
	size_t changes = 0;

	for (size_t i = 0; i < set->count; i++) {
		struct path *path = set->items[i];
		const char *problem = find_problem(routes, path);

		if (path->logged_lost == (problem != NULL))
			continue;
		path->logged_lost = problem;
		if (++changes > MOST_LINES)
			continue;
		if (problem)
			log_event(LOG_WARNING, "backend %s has no next hop: %s",
				  ADDRESS_TEXT(&path->backend), problem);
		else
			log_event(LOG_NOTICE, "backend %s has a next hop again",
				  ADDRESS_TEXT(&path->backend));
	}
	if (changes > MOST_LINES)
		log_event(LOG_WARNING,
			  "%zu more backends lost or regained a next hop; see `ringlb status`",
			  changes - MOST_LINES);
}
