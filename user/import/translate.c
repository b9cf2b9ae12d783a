/* What one virtual service's scheduler, forwarding methods and real servers become. */
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "import/lvs.h"
#include "lib/text.h"

static bool is_loopback(const struct address *address)
{
	static const struct address ipv6 = { AF_INET6, { [15] = 1 } };

	return address->family == AF_INET ? address->bytes[0] == 127
					  : address_equal(address, &ipv6);
}

const char *lvs_server_obstacle(const struct lvs_service *service, const struct lvs_server *server)
{
	enum lvs_forward forward = server->method.forward;

	if (forward == LVS_GRE)
		return "uses a GRE tunnel; move it to ipip or gue";
	if (server->local || is_loopback(&server->address))
		return "is the director itself, and a backend must be another host";
	if (forward != LVS_IPIP && forward != LVS_GUE && server->address.family != service->family)
		return "is not of the service's address family, which IPVS allows only through a "
		       "tunnel";
	return rules_address_fault(&server->address);
}

/* The backend's own port. IPVS changes none where the service takes all. */
static uint16_t own_port(const struct lvs_service *service, const struct lvs_server *server)
{
	if (!lvs_is_nat(&server->method) || service->takes_all_ports ||
	    server->port == service->port)
		return 0;
	return server->port;
}

static bool is_new(struct import *import, const struct endpoint *endpoint, struct item_set *seen)
{
	size_t before = seen->count;

	import_need(import, item_set_obtain(seen, endpoint, sizeof(*endpoint)));
	return seen->count > before;
}

static bool same_method(const struct lvs_method *a, const struct lvs_method *b)
{
	return a->forward == b->forward && (a->forward != LVS_GUE || a->gue_port == b->gue_port);
}

/* `model` is the service's first server that can carry over. */
static bool accept_server(struct import *import, const struct lvs_service *from,
			  const struct lvs_server *server, const struct lvs_server *model,
			  struct item_set *seen)
{
	const struct endpoint endpoint = { .address = server->address,
					   .port = own_port(from, server) };
	const char *address = ADDRESS_TEXT(&server->address),
		   *obstacle = lvs_server_obstacle(from, server);

	if (obstacle)
		import_note(import, server->place, NOTE_LEFT_OUT, "real server %s %s", address,
			    obstacle);
	else if (!same_method(&server->method, &model->method))
		import_note(import, server->place, NOTE_LEFT_OUT,
			    "real server %s is reached in another way than %s, and a service has "
			    "one forwarding method; give them the same",
			    address, ADDRESS_TEXT(&model->address));
	else if (!is_new(import, &endpoint, seen))
		import_note(import, server->place, NOTE_LEFT_OUT,
			    "real server %s is in this service already", address);
	else
		return true;
	return false;
}

/* IPVS weights go up to 2^31. Only their ratios matter, and one above zero stays so. */
static uint16_t scale_weight(struct import *import, const struct lvs_server *server,
			     uint32_t heaviest)
{
	uint16_t weight;

	if (heaviest <= UINT16_MAX || !server->weight)
		return server->weight;
	weight = MAX(1, ((uint64_t)server->weight * UINT16_MAX + heaviest / 2) / heaviest);
	import_note(import, server->place, NOTE_CHANGED,
		    "weight %u becomes %u, so that the service's largest is %u", server->weight,
		    weight, UINT16_MAX);
	return weight;
}

static void note_differences(struct import *import, const struct lvs_service *from,
			     const struct lvs_server *server)
{
	const char *address = ADDRESS_TEXT(&server->address);

	if (server->method.checksum)
		import_note(import, server->place, NOTE_CHANGED,
			    "real server %s gets no tunnel checksum option; its packets' own "
			    "checksums remain",
			    address);
	if (server->method.forward == LVS_FULLNAT)
		import_note(import, server->place, NOTE_CHANGED,
			    "real server %s uses a fork's full NAT; list its local addresses under "
			    "`nat_source`, and see `proxy_protocol` in place of TOA",
			    address);
	if (server->backup && from->health.type != CHECK_NONE)
		import_note(import, server->place, NOTE_CHANGED,
			    "sorry server %s becomes a backup, which must pass the service's check",
			    address);
}

static void translate_servers(struct import *import, const struct lvs_service *from,
			      const struct lvs_server *model, struct config_service *to)
{
	struct item_set seen = { .key_size = sizeof(struct endpoint) };
	uint32_t heaviest = 0;

	for (const struct lvs_server *server = from->servers; server; server = server->next)
		if (!lvs_server_obstacle(from, server))
			heaviest = MAX(heaviest, server->weight);
	to->backends = import_allocate(import, from->server_count * sizeof(*to->backends));
	for (const struct lvs_server *s = from->servers; s && !import->code; s = s->next) {
		if (!accept_server(import, from, s, model, &seen))
			continue;
		to->backends[to->backend_count++] = (struct config_backend){
			.address = s->address,
			.port = own_port(from, s),
			.weight = s->backup ? 1 : scale_weight(import, s, heaviest),
			.backup = s->backup
		};
		note_differences(import, from, s);
	}
	item_set_clear(&seen, free);
}

static bool has_unequal_weights(const struct config_service *service)
{
	uint16_t common = 0;

	for (size_t i = 0; i < service->backend_count; i++) {
		uint16_t weight = service->backends[i].backup ? 0 : service->backends[i].weight;

		if (weight && common && weight != common)
			return true;
		common = weight ?: common;
	}
	return false;
}

static bool is_one_of(const char *scheduler, const char *a, const char *b)
{
	return !strcasecmp(scheduler, a) || !strcasecmp(scheduler, b);
}

static const char *scheduler_difference(const char *scheduler, const struct config_service *service)
{
	if (is_one_of(scheduler, "fo", "ovf"))
		return "every backend with a weight gets traffic, and none stands by unless it has "
		       "`backup: true`";
	if (is_one_of(scheduler, "rr", "lc") && has_unequal_weights(service))
		return "backends get their share by weight, though this scheduler ignored weights";
	if (is_one_of(scheduler, "rr", "wrr"))
		return "backends get the same shares on average, but not in turn";
	return "backends get their share by weight, whatever their load";
}

static void translate_scheduler(struct import *import, const struct lvs_service *from,
				struct config_service *to)
{
	bool hashes = is_one_of(from->scheduler, "sh", "mh");

	if (from->persistence || (hashes && !from->hashes_port))
		to->hash_on = HASH_ON_CLIENT;
	if (!strcasecmp(from->scheduler, "mh"))
		to->algorithm = ALGORITHM_MAGLEV;
	if (!hashes)
		import_note(import, from->scheduler_place, NOTE_CHANGED,
			    "scheduler %s becomes consistent hashing: %s", QUOTED(from->scheduler),
			    scheduler_difference(from->scheduler, to));
}

static void leave_out(struct import *import, const struct lvs_service *service)
{
	import_note(import, service->place, NOTE_LEFT_OUT, "this service: %s", service->obstacle);
	for (const struct lvs_server *server = service->servers; server; server = server->next)
		import_note(import, server->place, NOTE_LEFT_OUT,
			    "real server %s, with its service", ADDRESS_TEXT(&server->address));
}

static void translate_persistence(struct import *import, const struct lvs_service *from,
				  struct config_service *to)
{
	if (!from->persistence)
		return;
	to->persistence = MIN(UINT64_C(1000) * from->persistence, CONFIG_MAX_IDLE_TIMEOUT);
	if (to->persistence / 1000 != from->persistence)
		import_note(import, from->place, NOTE_CHANGED,
			    "persistence of %u seconds becomes %s, the limit", from->persistence,
			    DURATION_TEXT(to->persistence));
	to->persistence_prefix4 = from->prefix4;
	to->persistence_prefix6 = from->prefix6;
}

static void translate_method(struct import *import, const struct lvs_method *method,
			     struct config_service *to)
{
	static const enum config_forward modes[] = {
		[LVS_NAT] = FORWARD_NAT, [LVS_DIRECT] = FORWARD_L2,       [LVS_IPIP] = FORWARD_IPIP,
		[LVS_GUE] = FORWARD_GUE, [LVS_FULLNAT] = FORWARD_FULLNAT,
	};

	to->forward = modes[method->forward];
	if (method->forward == LVS_GUE)
		to->gue_port = method->gue_port;
	import->translates |= lvs_is_nat(method);
}

bool lvs_translate(struct import *import, const struct lvs_service *from, struct config_service *to)
{
	const struct lvs_server *model = from->servers;

	if (from->obstacle) {
		leave_out(import, from);
		return false;
	}
	while (model && (model->backup || lvs_server_obstacle(from, model)))
		model = model->next;
	config_init_service(to);
	translate_servers(import, from, model ?: from->servers, to);
	if (from->servers && !model) {
		import_note(import, from->place, NOTE_LEFT_OUT,
			    "this service: none of its real servers carries over");
		return false;
	}
	to->protocols[PROTOCOL_TCP] = false;
	to->protocols[from->protocol] = true;
	to->health = from->health;
	to->on_down = from->on_down;
	if (!model)
		import_note(import, from->place, NOTE_CHANGED,
			    "the service has no real server, so its packets are dropped; add "
			    "backends, and check `forward`");
	translate_method(
		import, model ? &model->method : &(struct lvs_method){ .forward = LVS_DIRECT }, to);
	translate_persistence(import, from, to);
	translate_scheduler(import, from, to);
	return !import->code;
}
