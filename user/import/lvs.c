#include "import/lvs.h"

#include <string.h>

#include "config/scalar.h"
#include "lib/text.h"

struct lvs_service *lvs_add_service(struct lvs *lvs, struct place place)
{
	struct lvs_service *service;

	if (lvs->service_count == CONFIG_MAX_SERVICES)
		import_fail(lvs->import, place, "more services than the limit of %d",
			    CONFIG_MAX_SERVICES);
	service = import_allocate(lvs->import, sizeof(*service));
	if (!service)
		return NULL;
	service->place = service->scheduler_place = place;
	service->scheduler = "wlc";
	service->index = lvs->service_count++;
	*(lvs->last_service ? &lvs->last_service->next : &lvs->services) = service;
	return lvs->last_service = service;
}

struct lvs_server *lvs_add_server(struct lvs *lvs, struct lvs_service *service, struct place place)
{
	struct lvs_server *server;

	if (++service->server_count > CONFIG_MAX_BACKENDS ||
	    ++lvs->server_count > CONFIG_MAX_TOTAL_BACKENDS)
		import_fail(lvs->import, place,
			    "more real servers than the limit of %d in a service and %d in all",
			    CONFIG_MAX_BACKENDS, CONFIG_MAX_TOTAL_BACKENDS);
	server = import_allocate(lvs->import, sizeof(*server));
	if (!server)
		return NULL;
	server->place = place;
	server->weight = 1;
	*(service->last_server ? &service->last_server->next : &service->servers) = server;
	return service->last_server = server;
}

void lvs_add_target(struct lvs *lvs, const struct lvs_target *target)
{
	struct lvs_target *copy;

	if (lvs->target_count == CONFIG_MAX_MATCHES)
		import_fail(lvs->import, target->place,
			    "more pairs of address and port than the limit of %d",
			    CONFIG_MAX_MATCHES);
	copy = import_allocate(lvs->import, sizeof(*copy));
	if (!copy)
		return;
	*copy = *target;
	copy->next = lvs->targets;
	lvs->targets = copy;
	lvs->target_count++;
}

enum lvs_forward lvs_tunnel(struct import *import, struct place place, const char *type)
{
	static const char *const types[] = { "ipip", "gue", "gre", NULL };
	int index = scalar_keyword(type, types);

	if (index >= 0)
		return LVS_IPIP + index;
	import_fail(import, place, "tunnel type %s is unknown; use ipip, gue or gre", QUOTED(type));
	return LVS_IPIP;
}

void lvs_scheduler_flag(struct import *import, struct place place, const char *flag,
			struct lvs_service *service)
{
	static const char *const port[] = { "sh_port", "mh_port", "flag_2", NULL };
	/* ringlb always falls back from a backend that is down. */
	static const char *const fallback[] = { "sh_fallback", "mh_fallback", "flag_1", NULL };

	if (scalar_keyword(flag, port) >= 0)
		service->hashes_port = true;
	else if (scalar_keyword(flag, fallback) < 0)
		import_note(import, place, NOTE_LEFT_OUT, "scheduler flag %s has no equivalent",
			    QUOTED(flag));
}

void lvs_granularity(struct import *import, struct place place, const char *mask)
{
	if (strcmp(mask, "255.255.255.255") && strcmp(mask, "128"))
		import_note(import, place, NOTE_CHANGED,
			    "persistence mask %s: each client address keeps its backend, but the "
			    "clients of one network do not share one",
			    QUOTED(mask));
}
