#include "import/keepalived_servers.h"

#include <string.h>

#include "config/scalar.h"
#include "lib/text.h"

/* The servers of one virtual_server while they are read. */
struct servers {
	struct lvs *lvs;
	struct import *import;
	struct lvs_service *service;
	const struct server_defaults *defaults;
	const struct lvs_server *checked; /* the server whose check the service has */
	/* Whether each so far is probed at the port that one is, and whether at its own. */
	bool at_one_port, at_own_port;
};

/* [type ipip | type gue port N | type gre] [nocsum | csum | remcsum]; returns the word at fault. */
static const char *parse_tunnel(const char *const *word, struct lvs_method *method)
{
	static const char *const types[] = { "ipip", "gue", "gre", NULL };
	static const char *const checksums[] = { "nocsum", "csum", "remcsum", NULL };
	int64_t port;

	for (; *word; word++) {
		if (!strcmp(*word, "type") && statement_find_word(word[1], types) >= 0) {
			method->forward = LVS_IPIP + statement_find_word(*++word, types);
		} else if (!strcmp(*word, "port") && scalar_number(word[1] ?: "", &port) &&
			   port > 0 && port <= UINT16_MAX) {
			method->gue_port = port;
			word++;
		} else if (statement_find_word(*word, checksums) >= 0) {
			method->checksum = statement_find_word(*word, checksums) > 0;
		} else {
			return *word;
		}
	}
	return (method->forward == LVS_GUE) == !method->gue_port ? "port" : NULL;
}

/* keepalived keeps the kind even where it finds fault with the words that follow. */
static void read_method(struct import *import, const struct statement *s, struct lvs_method *method)
{
	static const char *const kinds[] = { "NAT", "DR", "TUN", "FNAT", "FULLNAT", NULL };
	static const enum lvs_forward forwards[] = { LVS_NAT, LVS_DIRECT, LVS_IPIP, LVS_FULLNAT,
						     LVS_FULLNAT };
	int kind = statement_find_word(s->words[1], kinds);
	struct lvs_method tunnel = { .forward = LVS_IPIP };
	const char *fault;

	if (kind < 0) {
		statement_ignore(import, s, s->words[1] ?: "", "is not NAT, DR or TUN in capitals");
		return;
	}
	*method = (struct lvs_method){ .forward = forwards[kind] };
	fault = method->forward == LVS_IPIP ? parse_tunnel(s->words + 2, &tunnel) : s->words[2];
	if (fault)
		import_note(import, s->place, NOTE_LEFT_OUT,
			    "the words after %s, which keepalived ignores: %s is missing or out of "
			    "place",
			    kinds[kind], QUOTED(fault));
	else if (method->forward == LVS_IPIP)
		*method = tunnel;
}

bool keepalived_inherit(struct import *import, const struct statement *s,
			struct server_defaults *defaults)
{
	static const char *const off[] = { "false", "off", "no", NULL };

	if (statement_is(s, "weight"))
		defaults->weight = statement_number(import, s, 0, INT32_MAX, defaults->weight);
	else if (statement_is(s, "lvs_method") ||
		 (statement_is(s, "lb_kind") && defaults->of_service))
		read_method(import, s, &defaults->method);
	else if (statement_is(s, "inhibit_on_failure"))
		defaults->inhibit = statement_find_word(s->words[1], off) < 0;
	else if (statement_is(s, "lb_kind"))
		statement_ignore(import, s, s->words[0], "is called lvs_method in a real_server");
	else
		return checker_inherit(import, s, &defaults->checker);
	return true;
}

static void note_other_check(const struct servers *all, const struct lvs_server *server)
{
	if (!lvs_server_obstacle(all->service, server))
		import_note(all->import, server->place, NOTE_CHANGED,
			    "real server %s gets the check of %s, since a service has one check "
			    "for all its backends",
			    ADDRESS_TEXT(&server->address), ADDRESS_TEXT(&all->checked->address));
}

/* Ports aside. config_init_health() has zeroed the padding. */
static bool same_check(const struct config_health *a, const struct config_health *b)
{
	struct config_health copy;

	memcpy(&copy, b, sizeof(copy));
	copy.port = a->port;
	return !memcmp((const void *)a, (const void *)&copy, sizeof(*a));
}

static bool port_agrees(struct servers *all, const struct lvs_server *server, uint16_t port)
{
	uint16_t standard = all->service->port;
	bool one =
		all->at_one_port && (port ?: standard) == (all->service->health.port ?: standard);
	bool own = all->at_own_port && (port ?: standard) == (server->port ?: standard);

	if (one || own) {
		all->at_one_port = one;
		all->at_own_port = own;
	}
	return one || own;
}

static void share_check(struct servers *all, const struct lvs_server *server,
			const struct config_health *health, bool inhibit)
{
	struct lvs_service *service = all->service;
	uint32_t on_down = inhibit ? CONFIG_FOREVER : 0;

	if (lvs_server_obstacle(service, server) || (!all->checked && health->type == CHECK_NONE))
		return;
	if (!all->checked) {
		all->checked = server;
		all->at_one_port = true;
		all->at_own_port = lvs_is_nat(&server->method) && !service->takes_all_ports;
		memcpy(&service->health, health, sizeof(*health));
		service->on_down = on_down;
		for (const struct lvs_server *s = service->servers; s != server; s = s->next)
			note_other_check(all, s);
	}
	if (!same_check(health, &service->health) || !port_agrees(all, server, health->port) ||
	    on_down != service->on_down)
		note_other_check(all, server);
}

static struct lvs_server *add_server(struct servers *all, const struct statement *s)
{
	struct lvs_server *server;
	struct endpoint endpoint;

	if (!statement_endpoint(all->import, s, &endpoint))
		return NULL;
	server = lvs_add_server(all->lvs, all->service, s->place);
	if (!server)
		return NULL;
	server->address = endpoint.address;
	server->port = endpoint.port;
	server->local = lvs_is_target(all->lvs, all->service, &server->address);
	return server;
}

static void read_real_server(struct servers *all, const struct statement *block)
{
	struct lvs_server *server = add_server(all, block);
	struct server_defaults own = *all->defaults;
	struct config_health health;

	if (!server)
		return;
	own.of_service = false;
	for (const struct statement *s = block->block; s; s = s->next)
		if (statement_is(s, "uthreshold") || statement_is(s, "lthreshold"))
			import_note(all->import, s->place, NOTE_LEFT_OUT, LVS_NOTE_THRESHOLDS);
		else if (!checker_is(s) && !keepalived_inherit(all->import, s, &own))
			statement_leave_out(all->import, s);
	server->method = own.method;
	server->weight = own.weight;
	config_init_health(&health, CHECK_NONE);
	for (const struct statement *s = block->block; s; s = s->next)
		if (checker_is(s))
			checker_read(&(struct checker_server){ all->lvs, all->service, server,
							       own.checker },
				     s, &health);
	share_check(all, server, &health, own.inhibit);
}

static void read_sorry_server(struct servers *all, const struct statement *block)
{
	struct lvs_server *sorry = NULL;

	for (const struct statement *s = block->block; s; s = s->next) {
		if (statement_is(s, "sorry_server") && sorry) {
			statement_ignore(all->import, s, s->words[0], "is repeated");
		} else if (statement_is(s, "sorry_server") && (sorry = add_server(all, s))) {
			sorry->backup = true;
			sorry->method = all->defaults->method;
		} else if (statement_is(s, "sorry_server_lvs_method") && sorry) {
			read_method(all->import, s, &sorry->method);
		} else if (statement_is(s, "sorry_server_lvs_method")) {
			statement_ignore(all->import, s, s->words[0], "follows no sorry_server");
		}
	}
}

/* A backup always keeps its open connections, as sorry_server_inhibit asks. */
bool keepalived_is_server(const struct statement *statement)
{
	static const char *const words[] = { "real_server", "sorry_server",
					     "sorry_server_lvs_method", "sorry_server_inhibit",
					     NULL };

	return statement_find(statement, words) >= 0;
}

void keepalived_read_servers(struct lvs *lvs, struct lvs_service *service,
			     const struct statement *block, const struct server_defaults *defaults)
{
	struct servers all = { lvs, lvs->import, service, .defaults = defaults };

	for (const struct statement *s = block->block; s; s = s->next)
		if (statement_is(s, "real_server"))
			read_real_server(&all, s);
	if (all.at_own_port)
		service->health.port = 0;
	read_sorry_server(&all, block);
}
