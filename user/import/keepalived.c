/* The virtual_server and virtual_server_group blocks of keepalived.conf. */
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/scalar.h"
#include "import/checker.h"
#include "import/lvs.h"
#include "lib/text.h"

/* A virtual_server block while it is read. */
struct virtual_server {
	struct lvs *lvs;
	struct import *import;
	struct lvs_service *service;
	struct lvs_method method;
	struct checker_defaults defaults;
	uint32_t weight;
	bool has_protocol;
	const struct lvs_server *checked; /* the server whose check the service has */
};

static void read_address(struct import *import, const struct statement *s, const char *text,
			 struct address *out)
{
	if (address_parse(text ?: "", out))
		import_fail(import, s->place,
			    "%s is not an IP address; write one such as 192.0.2.10",
			    QUOTED(text ?: ""));
}

/* The port that is word `at`, and the last, or else 0. */
static uint16_t read_port(struct import *import, const struct statement *s, size_t at)
{
	if (s->count > at + 1)
		import_fail(import, s->place, "%s follows the port; is a \"{\" missing?",
			    QUOTED(s->words[at + 1]));
	return at < s->count ? import_number(import, s->place, "port", s->words[at], UINT16_MAX)
			     : 0;
}

/* The end of 192.0.2.1-9, 2001:db8::1-f or 192.0.2.1-192.0.2.9. */
static bool parse_range_end(const char *text, const struct address *first, struct address *last)
{
	bool is_ipv6 = first->family == AF_INET6;
	unsigned long number;
	char *end;

	if (!address_parse(text, last))
		return last->family == first->family;
	number = strtoul(text, &end, is_ipv6 ? 16 : 10);
	*last = *first;
	last->bytes[address_size(last) - 1] = number;
	if (is_ipv6)
		last->bytes[14] = number >> 8;
	return end > text && !*end && number <= (is_ipv6 ? UINT16_MAX : UINT8_MAX);
}

static bool parse_range(const char *text, struct address *first, struct address *last)
{
	const char *dash = strchrnul(text, '-');
	char start[2 * ADDRESS_TEXT_SIZE];
	struct prefix prefix;

	snprintf(start, sizeof(start), "%.*s", (int)(dash - text), text);
	if (address_parse_prefix(start, &prefix))
		return false;
	*first = *last = prefix.address;
	for (size_t bit = prefix.length; bit < 8 * address_size(last); bit++)
		last->bytes[bit / 8] |= 0x80 >> bit % 8;
	return !*dash ||
	       (parse_range_end(dash + 1, first, last) && address_compare(first, last) <= 0);
}

static void add_range(struct virtual_server *vs, const struct statement *entry)
{
	struct lvs_target target = { entry->place, vs->service,
				     .port = read_port(vs->import, entry, 1) };
	struct address last;

	if (!parse_range(entry->words[0], &target.address, &last))
		import_fail(vs->import, entry->place,
			    "%s is not an address or a range, such as 192.0.2.1-9",
			    QUOTED(entry->words[0]));
	while (!vs->import->code) {
		lvs_add_target(vs->lvs, &target);
		if (address_equal(&target.address, &last))
			return;
		for (size_t i = address_size(&last); i-- && !++target.address.bytes[i];)
			;
	}
}

static int compare_groups(const void *a, const void *b)
{
	return strcmp(((const struct statement *)a)->words[1],
		      ((const struct statement *)b)->words[1]);
}

static void add_group(struct virtual_server *vs, const struct statement *s, void *const *groups)
{
	const struct statement key = { .words = s->words + 1 };
	const struct statement **group = s->count == 3 ? tfind(&key, groups, compare_groups) : NULL;
	size_t before = vs->lvs->target_count;

	if (!group) {
		import_fail(vs->import, s->place, "no virtual_server_group is named %s; define it",
			    QUOTED(s->words[2] ?: ""));
		return;
	}
	for (const struct statement *e = (*group)->block; e && !vs->import->code; e = e->next)
		if (statement_is(e, "fwmark"))
			import_note(vs->import, e->place, NOTE_LEFT_OUT,
				    "fwmark: " LVS_OBSTACLE_MARK);
		else
			add_range(vs, e);
	if (vs->lvs->target_count == before)
		vs->service->obstacle = "its group has no address";
}

static void read_targets(struct virtual_server *vs, const struct statement *s, void *const *groups)
{
	struct lvs_target target = { .place = s->place, .service = vs->service };

	if (s->count > 1 && !strcasecmp(s->words[1], "fwmark")) {
		vs->service->obstacle = LVS_OBSTACLE_MARK;
	} else if (s->count > 1 && !strcasecmp(s->words[1], "group")) {
		add_group(vs, s, groups);
	} else {
		read_address(vs->import, s, s->words[1], &target.address);
		target.port = read_port(vs->import, s, 2);
		lvs_add_target(vs->lvs, &target);
	}
}

static int read_choice(struct import *import, const struct statement *s, const char *const *words,
		       const char *choices)
{
	int index = scalar_keyword(s->words[1] ?: "", words);

	if (index < 0)
		import_fail(import, s->place, "%s %s is unknown; use %s", s->words[0],
			    QUOTED(s->words[1] ?: ""), choices);
	return index < 0 ? 0 : index;
}

/* NAT | DR | TUN [type ipip | type gue port N | type gre] [nocsum | csum | remcsum] */
static struct lvs_method read_method(struct import *import, const struct statement *s)
{
	/* Full NAT comes from forks of keepalived. */
	static const char *const kinds[] = { "nat", "dr", "tun", "fnat", "fullnat", NULL };
	static const enum lvs_forward forwards[] = { LVS_NAT, LVS_DIRECT, LVS_IPIP, LVS_NAT,
						     LVS_NAT };
	struct lvs_method method = {
		.forward = forwards[read_choice(import, s, kinds, "NAT, DR or TUN")]
	};
	bool is_tunnel = method.forward == LVS_IPIP;

	for (size_t i = 2; i < s->count; i++) {
		const char *word = s->words[i];

		if (is_tunnel && !strcasecmp(word, "type") && s->words[i + 1])
			method.forward = lvs_tunnel(import, s->place, s->words[++i]);
		else if (is_tunnel && !strcasecmp(word, "port") && s->words[i + 1])
			method.gue_port =
				import_number(import, s->place, word, s->words[++i], UINT16_MAX);
		else if (is_tunnel && (!strcasecmp(word, "csum") || !strcasecmp(word, "remcsum")))
			method.checksum = true;
		else if (strcasecmp(word, "nocsum"))
			import_fail(import, s->place,
				    "%s is out of place; write, for example, \"TUN type gue port "
				    "6080\"",
				    QUOTED(word));
	}
	if (method.forward == LVS_GUE && !method.gue_port)
		import_fail(import, s->place, "a gue tunnel needs a port; add \"port N\"");
	return method;
}

/* Settings that a real server may have itself, or take from its virtual server. */
static bool read_inherited(struct import *import, const struct statement *s, uint32_t *weight,
			   struct lvs_method *method, struct checker_defaults *defaults)
{
	if (statement_is(s, "weight"))
		*weight = statement_number(import, s, INT32_MAX);
	else if (statement_is(s, "lb_kind") || statement_is(s, "lvs_method"))
		*method = read_method(import, s);
	else
		return checker_inherit(import, s, defaults);
	return true;
}

/* config_init_health() has zeroed the padding. */
static bool same_check(const struct config_health *a, const struct config_health *b)
{
	return !memcmp((const void *)a, (const void *)b, sizeof(*a));
}

static void share_check(struct virtual_server *vs, const struct lvs_server *server,
			const struct config_health *health)
{
	if (!vs->checked && health->type != CHECK_NONE && server->method.forward != LVS_NAT) {
		vs->checked = server;
		vs->service->health = *health;
		for (const struct lvs_server *s = vs->service->servers; s != server; s = s->next)
			if (s->method.forward != LVS_NAT)
				share_check(vs, s, &(struct config_health){ 0 });
	}
	if (vs->checked && server->method.forward != LVS_NAT &&
	    !same_check(health, &vs->service->health))
		import_note(
			vs->import, server->place, NOTE_CHANGED,
			"real server %s gets the check of %s, since a service has one check for "
			"all its backends",
			ADDRESS_TEXT(&server->address), ADDRESS_TEXT(&vs->checked->address));
}

static void read_real_server(struct virtual_server *vs, const struct statement *block)
{
	struct lvs_server *server = lvs_add_server(vs->lvs, vs->service, block->place);
	struct checker_defaults defaults = vs->defaults;
	struct config_health health;

	if (!server)
		return;
	read_address(vs->import, block, block->words[1], &server->address);
	server->port = read_port(vs->import, block, 2);
	server->method = vs->method;
	server->weight = vs->weight;
	for (const struct statement *s = block->block; s; s = s->next)
		if (statement_is(s, "uthreshold") || statement_is(s, "lthreshold"))
			import_note(vs->import, s->place, NOTE_LEFT_OUT, LVS_NOTE_THRESHOLDS);
		else if (!checker_is(s) && !read_inherited(vs->import, s, &server->weight,
							   &server->method, &defaults))
			statement_leave_out(vs->import, s);
	config_init_health(&health, CHECK_NONE);
	for (const struct statement *s = block->block; s; s = s->next)
		if (checker_is(s))
			checker_read(vs->import, s, defaults, server->port, &health);
	share_check(vs, server, &health);
}

static void read_protocol(struct virtual_server *vs, const struct statement *s)
{
	static const char *const protocols[] = { "tcp", "udp", "sctp", NULL };
	int protocol = read_choice(vs->import, s, protocols, "TCP or UDP");

	statement_value(vs->import, s);
	vs->has_protocol = true;
	if (protocol < PROTOCOL_COUNT)
		vs->service->protocol = protocol;
	else
		vs->service->obstacle = LVS_OBSTACLE_SCTP;
}

static void read_setting(struct virtual_server *vs, const struct statement *s)
{
	static const char *const flags[] = { "sh_port", "sh_fallback", "mh_port", "mh_fallback",
					     "flag_1",  "flag_2",      NULL };
	struct import *import = vs->import;

	if (statement_is(s, "lb_algo") || statement_is(s, "lvs_sched")) {
		vs->service->scheduler = statement_value(import, s);
		vs->service->scheduler_place = s->place;
	} else if (statement_is(s, "protocol")) {
		read_protocol(vs, s);
	} else if (statement_is(s, "persistence_timeout")) {
		vs->service->persistent = s->count == 1 || statement_number(import, s, UINT32_MAX);
	} else if (statement_is(s, "persistence_granularity")) {
		lvs_granularity(import, s->place, statement_value(import, s));
		vs->service->persistent = true;
	} else if (statement_find(s, flags) >= 0) {
		lvs_scheduler_flag(import, s->place, s->words[0], vs->service);
	} else if (statement_is(s, "sorry_server")) {
		import_note(import, s->place, NOTE_LEFT_OUT,
			    "sorry_server: no backend stands by; see `all_down`");
	} else if (statement_is(s, "ops")) {
		import_note(import, s->place, NOTE_LEFT_OUT, LVS_NOTE_ONE_PACKET);
	} else if (!read_inherited(import, s, &vs->weight, &vs->method, &vs->defaults)) {
		statement_leave_out(import, s);
	}
}

static void read_virtual_server(struct lvs *lvs, const struct statement *block, void *const *groups)
{
	struct virtual_server vs = { lvs, lvs->import, lvs_add_service(lvs, block->place),
				     .weight = 1 };

	if (!vs.service)
		return;
	read_targets(&vs, block, groups);
	for (const struct statement *s = block->block; s; s = s->next)
		if (!statement_is(s, "real_server"))
			read_setting(&vs, s);
	for (const struct statement *s = block->block; s; s = s->next)
		if (statement_is(s, "real_server"))
			read_real_server(&vs, s);
	if (!vs.has_protocol && !vs.service->obstacle) {
		vs.service->protocol = PROTOCOL_UDP;
		import_note(
			vs.import, block->place, NOTE_CHANGED,
			"no protocol is given, for which keepalived takes UDP; check `protocol`");
	}
}

static void read_other(struct import *import, const struct statement *s, void **groups)
{
	const struct statement **entry;

	if (statement_is(s, "vrrp_instance")) {
		import_note(import, s->place, NOTE_LEFT_OUT,
			    "vrrp_instance: ringlb does not move addresses between hosts; keep "
			    "keepalived for VRRP, or use `announce`");
	} else if (!statement_is(s, "virtual_server_group")) {
		statement_leave_out(import, s);
	} else if (*statement_value(import, s)) {
		entry = import_need(import, tsearch(s, groups, compare_groups));
		if (entry && *entry != s)
			import_fail(import, s->place, "group %s is repeated; rename one of them",
				    QUOTED(s->words[1]));
	}
}

int import_keepalived(struct import *import, const char *name, const char *text,
		      const struct import_options *options)
{
	const struct statement *first = statement_read(import, name, text, options);
	struct lvs lvs = { .import = import };
	void *groups = NULL;

	for (const struct statement *s = first; s && !import->code; s = s->next)
		if (!statement_is(s, "virtual_server"))
			read_other(import, s, &groups);
	for (const struct statement *s = first; s && !import->code; s = s->next)
		if (statement_is(s, "virtual_server"))
			read_virtual_server(&lvs, s, &groups);
	pool_free_tree(groups);
	return lvs_convert(&lvs, name);
}
