/* What one virtual service's scheduler, forwarding methods and real servers become. */
#include <search.h>
#include <string.h>
#include <sys/param.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "import/lvs.h"
#include "lib/text.h"

static const char *server_obstacle(const struct lvs_server *server)
{
	if (server->method.forward == LVS_NAT)
		return "uses NAT (masquerading), and ringlb rewrites no address or port; move it "
		       "to direct routing or a tunnel";
	if (server->method.forward == LVS_GRE)
		return "uses a GRE tunnel; move it to ipip or gue";
	return rules_address_fault(&server->address);
}

static int compare_addresses(const void *a, const void *b)
{
	return address_compare(a, b);
}

static bool is_first_of_address(struct import *import, const struct lvs_server *server, void **seen)
{
	const struct address **entry =
		import_need(import, tsearch(&server->address, seen, compare_addresses));

	return entry && *entry == &server->address;
}

static bool same_method(const struct lvs_method *a, const struct lvs_method *b)
{
	return a->forward == b->forward && (a->forward != LVS_GUE || a->gue_port == b->gue_port);
}

/* `model` is the service's first server that can carry over. */
static bool accept_server(struct import *import, const struct lvs_server *server,
			  const struct lvs_server *model, void **seen)
{
	const char *address = ADDRESS_TEXT(&server->address), *obstacle = server_obstacle(server);

	if (obstacle)
		import_note(import, server->place, NOTE_LEFT_OUT, "real server %s %s", address,
			    obstacle);
	else if (!same_method(&server->method, &model->method))
		import_note(import, server->place, NOTE_LEFT_OUT,
			    "real server %s is reached in another way than %s, and a service has "
			    "one forwarding method; give them the same",
			    address, ADDRESS_TEXT(&model->address));
	else if (!is_first_of_address(import, server, seen))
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

static void translate_servers(struct import *import, const struct lvs_service *from,
			      const struct lvs_server *model, struct config_service *to)
{
	uint32_t heaviest = 0;
	void *seen = NULL;

	for (const struct lvs_server *server = from->servers; server; server = server->next)
		if (!server_obstacle(server))
			heaviest = MAX(heaviest, server->weight);
	to->backends = import_allocate(import, from->server_count * sizeof(*to->backends));
	for (const struct lvs_server *s = from->servers; s && !import->code; s = s->next) {
		if (!accept_server(import, s, model, &seen))
			continue;
		to->backends[to->backend_count++] =
			(struct config_backend){ .address = s->address,
						 .weight = scale_weight(import, s, heaviest) };
		if (s->method.checksum)
			import_note(
				import, s->place, NOTE_CHANGED,
				"real server %s gets no tunnel checksum option; its packets' own "
				"checksums remain",
				ADDRESS_TEXT(&s->address));
	}
	pool_free_tree(seen);
}

static bool has_unequal_weights(const struct config_service *service)
{
	uint16_t common = 0;

	for (size_t i = 0; i < service->backend_count; i++) {
		uint16_t weight = service->backends[i].weight;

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
		return "every backend with a weight gets traffic, and none stands by";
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

	if (from->persistent || (hashes && !from->hashes_port))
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

bool lvs_translate(struct import *import, const struct lvs_service *from, struct config_service *to)
{
	const struct lvs_server *model = from->servers;

	if (from->obstacle) {
		leave_out(import, from);
		return false;
	}
	while (model && server_obstacle(model))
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
	if (!model)
		import_note(import, from->place, NOTE_CHANGED,
			    "the service has no real server to tell its forwarding method; check "
			    "`forward`");
	if (!model || model->method.forward == LVS_DIRECT) {
		to->forward = FORWARD_L2;
	} else if (model->method.forward == LVS_GUE) {
		to->forward = FORWARD_GUE;
		to->gue_port = model->method.gue_port;
	}
	translate_scheduler(import, from, to);
	return !import->code;
}
