#include "net/next_hop_log.h"

#include "lib/log.h"
#include "net/paths.h"
#include "net/routes.h"

enum {
	MOST_LINES = 10 /* one gateway may take thousands of backends with it */
};

static const char *find_problem(const struct routes *routes, const struct path *path,
				char text[ROUTES_TEXT_SIZE])
{
	struct config_backend backend = { .address = path->backend };
	struct config_service service = { 0 };

	for (service.forward = 0; service.forward < FORWARD_COUNT; service.forward++) {
		bool used = path->uses & 1 << service.forward;

		backend.has_mac = !used && path->uses & USE_GIVEN_MAC &&
				  forward_mode(service.forward)->same_link;
		if ((used || backend.has_mac) && routes_explain(routes, &service, &backend, text))
			return text;
	}
	return NULL;
}

void next_hop_log_changes(const struct routes *routes)
{
	const struct item_set *set = &routes_paths(routes)->set;
	size_t changes = 0;

	for (size_t i = 0; i < set->count; i++) {
		struct path *path = set->items[i];
		char text[ROUTES_TEXT_SIZE];
		const char *problem = find_problem(routes, path, text);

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
