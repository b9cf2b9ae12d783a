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
	service->prefix4 = 32;
	service->prefix6 = 128;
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

/* The service's index stands in place of a port. */
static struct endpoint host_key(const struct lvs_service *service, const struct address *address)
{
	return (struct endpoint){ .address = *address, .port = service->index };
}

static void merge_target(struct lvs_service *service, const struct lvs_target *target)
{
	bool first = !service->target_count++;

	service->family =
		first || service->family == target->address.family ? target->address.family : 0;
	service->port = first || service->port == target->port ? target->port : 0;
	service->takes_all_ports |= !target->port;
}

void lvs_add_target(struct lvs *lvs, const struct lvs_target *target)
{
	struct endpoint host = host_key(target->service, &target->address);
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
	merge_target(target->service, target);
	lvs->hosts.key_size = sizeof(host);
	import_need(lvs->import, item_set_obtain(&lvs->hosts, &host, sizeof(host)));
}

bool lvs_is_target(const struct lvs *lvs, const struct lvs_service *service,
		   const struct address *address)
{
	struct endpoint host = host_key(service, address);

	return item_set_find(&lvs->hosts, &host) != NULL;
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

bool lvs_granularity(struct import *import, struct place place, const char *mask,
		     struct lvs_service *service)
{
	struct address address;
	int64_t length;

	if (service->family != AF_INET && scalar_number(mask, &length) && length >= 1 &&
	    length <= 128) {
		service->prefix6 = length;
	} else if (service->family == AF_INET6 || address_parse(mask, &address) ||
		   address.family != AF_INET) {
		import_note(import, place, NOTE_LEFT_OUT,
			    "persistence mask %s is not a netmask for IPv4 or a length for IPv6",
			    QUOTED(mask));
		return false;
	} else if (address_mask_length(&address) < 0) {
		import_note(
			import, place, NOTE_CHANGED,
			"persistence mask %s has a gap, so each client address is kept by itself",
			QUOTED(mask));
	} else {
		service->prefix4 = address_mask_length(&address);
	}
	return true;
}
