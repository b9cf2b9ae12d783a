/* From virtual services to a configuration. A ringlb service has every one of its ports on every
 * one of its addresses, and overlaps no other; so a virtual service is split where its addresses
 * differ in their ports, and port 0 becomes the ports that other services leave. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "config/rules.h"
#include "import/lvs.h"

enum {
	SLOTS_PER_BACKEND = 100
};

struct converter {
	struct import *import;
	struct config config;
	size_t backends;
	struct lvs_target *targets; /* by address, protocol and port */
	size_t target_count;
	struct lvs_target **by_service;
	struct address *addresses; /* those of the result, each service's side by side */
	struct config_range ranges[UINT16_MAX / 2 + 1];
};

static int order(size_t a, size_t b)
{
	return (a > b) - (a < b);
}

static int compare_hosts(const struct lvs_target *a, const struct lvs_target *b)
{
	return address_compare(&a->address, &b->address)
		       ?: order(a->service->protocol, b->service->protocol);
}

static int compare_targets(const void *left, const void *right)
{
	const struct lvs_target *a = left, *b = right;

	return compare_hosts(a, b) ?: order(a->port, b->port) ?: order(a->service->index, b->service->index);
}

static int compare_by_service(const void *left, const void *right)
{
	const struct lvs_target *a = *(struct lvs_target *const *)left;
	const struct lvs_target *b = *(struct lvs_target *const *)right;

	return order(a->service->index, b->service->index) ?: compare_targets(a, b);
}

static bool accept_target(struct converter *c, const struct lvs_target *target)
{
	const struct lvs_target *last = c->target_count ? &c->targets[c->target_count - 1] : NULL;
	const char *fault = rules_address_fault(&target->address);

	if (fault)
		import_note(c->import, target->place, NOTE_LEFT_OUT, "service address %s %s",
			    ADDRESS_TEXT(&target->address), fault);
	else if (last && !compare_hosts(last, target) && last->port == target->port)
		import_note(c->import, target->place, NOTE_LEFT_OUT,
			    "%s port %u is taken by the service of line %u",
			    ADDRESS_TEXT(&target->address), target->port,
			    last->service->place.line);
	else
		return true;
	return false;
}

static void sort_targets(struct converter *c, const struct lvs *lvs)
{
	size_t count = 0;

	for (const struct lvs_target *target = lvs->targets; target; target = target->next)
		if (!target->service->obstacle)
			c->targets[count++] = *target;
	qsort(c->targets, count, sizeof(*c->targets), compare_targets);
	for (size_t i = 0; i < count; i++)
		if (accept_target(c, &c->targets[i]))
			c->targets[c->target_count++] = c->targets[i];
	for (size_t i = 0; i < c->target_count; i++)
		c->by_service[i] = &c->targets[i];
	qsort(c->by_service, c->target_count, sizeof(*c->by_service), compare_by_service);
}

static size_t add_range(struct converter *c, size_t count, uint32_t first, uint32_t last)
{
	if (first > last)
		return count;
	if (count && c->ranges[count - 1].last + 1U == first)
		c->ranges[count - 1].last = last;
	else
		c->ranges[count++] = (struct config_range){ first, last };
	return count;
}

static size_t remaining_ports(struct converter *c, const struct lvs_target *wildcard)
{
	const struct lvs_target *end = c->targets + c->target_count;
	uint32_t next = 1;
	size_t count = 0;

	for (const struct lvs_target *t = wildcard + 1; t < end && !compare_hosts(t, wildcard); t++)
		if (t->service != wildcard->service) {
			count = add_range(c, count, next, t->port - 1);
			next = t->port + 1;
		}
	return add_range(c, count, next == 1 ? 0 : next, UINT16_MAX);
}

/* Fills c->ranges from the targets at `*at` with one service and address, and passes them. */
static size_t take_ports(struct converter *c, size_t *at)
{
	const struct lvs_target *first = c->by_service[*at];
	size_t count = 0;

	for (; *at < c->target_count; ++*at) {
		const struct lvs_target *target = c->by_service[*at];

		if (target->service != first->service || compare_hosts(target, first))
			break;
		count = add_range(c, count, target->port, target->port);
	}
	return first->port ? count : remaining_ports(c, first);
}

static void settle_check_port(struct import *import, const struct lvs_target *target,
			      struct config_service *service)
{
	struct config_health *health = &service->health;

	if (health->type == CHECK_NONE || health->port)
		return;
	if (target->port || health->type == CHECK_PING) {
		health->port = config_default_check_port(service);
		return;
	}
	import_note(import, target->service->place, NOTE_LEFT_OUT,
		    "this service's health check, which has no port to probe");
	config_init_health(health, CHECK_NONE);
}

static struct config_service *start_service(struct converter *c, const struct config_service *model,
					    const struct lvs_target *target, size_t port_count)
{
	struct config_service *service = &c->config.services[c->config.service_count];
	struct config_range *ports;
	char port[8] = "any";

	c->backends += model->backend_count;
	if (c->config.service_count == CONFIG_MAX_SERVICES ||
	    c->backends > CONFIG_MAX_TOTAL_BACKENDS)
		import_fail(c->import, target->place,
			    "the result passes the limit of %d services or %d backends",
			    CONFIG_MAX_SERVICES, CONFIG_MAX_TOTAL_BACKENDS);
	ports = import_allocate(c->import, port_count * sizeof(*ports));
	if (!ports)
		return NULL;
	*service = *model;
	if (target->port)
		snprintf(port, sizeof(port), "%u", target->port);
	snprintf(service->name, sizeof(service->name), "%s-%s-%s",
		 config_protocol_names[target->service->protocol], ADDRESS_TEXT(&target->address),
		 port);
	service->addresses = c->addresses;
	service->ports = memcpy(ports, c->ranges, port_count * sizeof(*ports));
	service->port_count = port_count;
	settle_check_port(c->import, target, service);
	c->config.service_count++;
	return service;
}

static void note_port_changes(struct import *import, const struct lvs_service *from,
			      const struct config_service *to)
{
	for (const struct lvs_server *server = from->servers; server; server = server->next)
		if (server->port && (!lvs_is_nat(&server->method) || from->takes_all_ports) &&
		    (to->port_count > 1 || to->ports->first != server->port ||
		     to->ports->last != server->port))
			import_note(
				import, server->place, NOTE_CHANGED,
				"port %u of real server %s: ports are changed only by NAT, for a "
				"service with a port of its own; it must listen on the service's",
				server->port, ADDRESS_TEXT(&server->address));
}

static void convert_service(struct converter *c, const struct lvs_service *from, size_t *at)
{
	struct config_service model, *to = NULL;
	bool carries_over = lvs_translate(c->import, from, &model);

	while (!c->import->code && *at < c->target_count && c->by_service[*at]->service == from) {
		const struct lvs_target *target = c->by_service[*at];
		size_t count = take_ports(c, at);

		if (!carries_over || !count)
			continue;
		if (!to || to->port_count != count ||
		    memcmp(to->ports, c->ranges, count * sizeof(*c->ranges))) {
			to = start_service(c, &model, target, count);
			if (!to)
				return;
			note_port_changes(c->import, from, to);
		}
		*c->addresses++ = target->address;
		to->address_count++;
	}
}

/* Reads the result back as `check` would. A message from the reader loses its place in the result.
 */
static int check_result(struct import *import, const struct config *config, struct error *why)
{
	struct config *again = NULL;
	struct error cause;
	int code;

	import->yaml = import_need(import, config_to_yaml(config));
	if (!import->yaml)
		return error_system(why, -ENOMEM, "the result");
	code = config_parse("result", import->yaml, strlen(import->yaml), &again, &cause);
	config_free(again);
	return code ? error_set(why, code, "%s", strchr(cause.text, ' ') + 1) : 0;
}

/* Many services fit in the kernel only with smaller tables. Each keeps 100 slots a backend, as the
 * manual advises, or else what it has. */
static int fit_tables(struct import *import, struct config *config, struct place place,
		      struct error *why)
{
	static const uint32_t primes[] = { 32749, 16381, 8191, 4093 };
	int code = import->check ? import->check(config, why) : 0;
	size_t tried = 0;

	for (; code && tried < sizeof(primes) / sizeof(*primes); tried++) {
		for (size_t i = 0; i < config->service_count; i++)
			if (SLOTS_PER_BACKEND * config->services[i].backend_count <= primes[tried])
				config->services[i].table_size = primes[tried];
		code = import->check(config, why);
	}
	if (!code && tried)
		import_note(import, place, NOTE_CHANGED,
			    "so many services fit in the kernel only with tables as small as %u "
			    "slots; see `table_size`",
			    primes[tried - 1]);
	return code;
}

static void write_result(struct import *import, struct config *config, struct place place,
			 const char *name)
{
	struct error why;

	if ((fit_tables(import, config, place, &why) || check_result(import, config, &why)) &&
	    !import->code)
		import->code = error_set(&import->error, -E2BIG, "%s: cannot be imported: %s", name,
					 why.text);
	if (import->code) {
		free(import->yaml);
		import->yaml = NULL;
	}
}

int lvs_convert(struct lvs *lvs, const char *name)
{
	struct import *import = lvs->import;
	struct converter *c = import_allocate(import, sizeof(*c));
	size_t most = lvs->target_count, at = 0;

	item_set_clear(&lvs->hosts, free);
	if (!c)
		return import->code;
	c->import = import;
	config_init(&c->config);
	c->config.services = import_allocate(import, MIN(most, CONFIG_MAX_SERVICES) *
							     sizeof(*c->config.services));
	c->targets = import_allocate(import, most * sizeof(*c->targets));
	c->by_service = import_allocate(import, most * sizeof(*c->by_service));
	c->addresses = import_allocate(import, most * sizeof(*c->addresses));
	if (!import->code)
		sort_targets(c, lvs);
	for (const struct lvs_service *from = lvs->services; from && !import->code;
	     from = from->next)
		convert_service(c, from, &at);
	if (!import->code && lvs->services && c->config.service_count)
		write_result(import, &c->config, lvs->services->place, name);
	import_sort_notes(import);
	return import->code;
}
