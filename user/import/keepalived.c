/* keepalived.conf, and the settings of its virtual_server blocks. */
#include <string.h>

#include "config/scalar.h"
#include "import/keepalived_servers.h"
#include "import/keepalived_targets.h"

enum {
	LONGEST_PERSISTENCE = 31 * 24 * 3600 /* seconds */
};

/* A virtual_server block while it is read. */
struct virtual_server {
	struct import *import;
	struct lvs_service *service;
	struct server_defaults defaults;
	bool has_protocol;
};

static void read_protocol(struct virtual_server *vs, const struct statement *s)
{
	static const char *const protocols[] = { "tcp", "udp", "sctp", NULL };
	const char *name = statement_value(vs->import, s);
	int protocol = scalar_keyword(name, protocols);

	if (protocol < 0)
		statement_ignore(vs->import, s, name, "is not TCP, UDP or SCTP");
	else if (protocol < PROTOCOL_COUNT)
		vs->service->protocol = protocol;
	else
		vs->service->obstacle = LVS_OBSTACLE_SCTP;
	vs->has_protocol |= protocol >= 0;
}

static void read_scheduler(struct virtual_server *vs, const struct statement *s)
{
	static const char *const schedulers[] = { "rr",    "wrr", "lc", "wlc",  "lblc",
						  "lblcr", "sh",  "mh", "dh",   "fo",
						  "ovf",   "sed", "nq", "twos", NULL };
	const char *name = statement_value(vs->import, s);

	if (statement_find_word(name, schedulers) < 0) {
		statement_ignore(vs->import, s, name, "is no scheduler of IPVS");
		return;
	}
	vs->service->scheduler = name;
	vs->service->scheduler_place = s->place;
}

/* Unlike other numbers, this one is ignored for anything that follows its digits. */
static void read_persistence(struct virtual_server *vs, const struct statement *s)
{
	uint32_t *seconds = &vs->service->persistence;

	if (s->count == 1)
		*seconds = LVS_PERSISTENCE;
	else if (s->words[1][strspn(s->words[1], "0123456789")])
		statement_ignore(vs->import, s, s->words[1], "is not a number of seconds");
	else
		*seconds = statement_number(vs->import, s, 1, LONGEST_PERSISTENCE, *seconds);
}

static void read_setting(struct virtual_server *vs, const struct statement *s)
{
	static const char *const flags[] = { "sh-port", "sh-fallback", "mh-port", "mh-fallback",
					     "flag-1",  "flag-2",      NULL };
	struct lvs_service *service = vs->service;
	struct import *import = vs->import;

	if (statement_is(s, "lb_algo") || statement_is(s, "lvs_sched")) {
		read_scheduler(vs, s);
	} else if (statement_is(s, "protocol")) {
		read_protocol(vs, s);
	} else if (statement_is(s, "persistence_timeout")) {
		read_persistence(vs, s);
	} else if (statement_is(s, "persistence_granularity")) {
		if (lvs_granularity(import, s->place, statement_value(import, s), service))
			service->persistence = service->persistence ?: LVS_PERSISTENCE;
	} else if (statement_find(s, flags) >= 0) {
		lvs_scheduler_flag(import, s->place, s->words[0], service);
	} else if (statement_is(s, "ops")) {
		import_note(import, s->place, NOTE_LEFT_OUT, LVS_NOTE_ONE_PACKET);
	} else if (!keepalived_is_server(s) && !keepalived_inherit(import, s, &vs->defaults)) {
		statement_leave_out(import, s);
	}
}

static void read_virtual_server(struct lvs *lvs, const struct statement *block, void *const *groups)
{
	struct virtual_server vs = { lvs->import, lvs_add_service(lvs, block->place),
				     .defaults = { .of_service = true, .weight = 1 } };

	if (!vs.service)
		return;
	keepalived_read_targets(lvs, vs.service, block, groups);
	for (const struct statement *s = block->block; s; s = s->next)
		read_setting(&vs, s);
	keepalived_read_servers(lvs, vs.service, block, &vs.defaults);
	/* IPVS takes port 0 only for a persistent service, so keepalived makes it one. */
	if (vs.service->takes_all_ports && !vs.service->persistence)
		vs.service->persistence = LVS_PERSISTENCE;
	if (!vs.has_protocol && !vs.service->obstacle) {
		vs.service->protocol = PROTOCOL_UDP;
		import_note(
			vs.import, block->place, NOTE_CHANGED,
			"no protocol is given, for which keepalived takes UDP; check `protocol`");
	}
}

/* Of the blocks that are left out, these lines bear on forwarding. */
static void note_lvs_settings(struct import *import, const struct statement *block)
{
	for (const struct statement *s = block->block; s; s = s->next)
		if (statement_is(s, "lvs_sync_daemon") ||
		    statement_is(s, "lvs_sync_daemon_interface"))
			import_note(import, s->place, NOTE_LEFT_OUT, "%s: " LVS_NOTE_SYNC,
				    s->words[0]);
		else if (statement_is(s, "lvs_timeouts"))
			import_note(import, s->place, NOTE_LEFT_OUT,
				    "lvs_timeouts: set `idle_timeout` on each service");
}

static void read_other(struct import *import, const struct statement *s, void **groups)
{
	if (statement_is(s, "virtual_server_group"))
		keepalived_add_group(import, s, groups);
	else if (statement_is(s, "vrrp_instance"))
		import_note(import, s->place, NOTE_LEFT_OUT,
			    "vrrp_instance: ringlb does not move addresses between hosts; keep "
			    "keepalived for VRRP, or use `announce`");
	else
		statement_leave_out(import, s);
	note_lvs_settings(import, s);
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
