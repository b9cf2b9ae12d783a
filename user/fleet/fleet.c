/* The mirror copies etcd, the roster decides what of that counts, and the daemon applies it. Only a
 * membership that has been applied is saved or reported. */
#include "fleet/fleet.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "fleet/evidence.h"
#include "fleet/history.h"
#include "fleet/identity.h"
#include "fleet/lease.h"
#include "fleet/membership.h"
#include "fleet/roster.h"
#include "lib/log.h"
#include "lib/state_file.h"

enum {
	START_PATIENCE_MS = 2000,
	REPORT_TTL_SECONDS = 10,
	MAX_LISTED = 20, /* errors or held backends in a report */
};

/* Not perishable: while etcd is away, an older membership is better than none. */
static const struct state_file stored = { .name = "fleet.json",
					  .version = 1,
					  .contents = "the services from etcd" };

struct fleet {
	struct config_etcd settings;
	char given_node[CONFIG_NAME_SIZE], node[CONFIG_NAME_SIZE], run_dir[PATH_MAX];
	struct fleet_callbacks callbacks;
	struct etcd *etcd;
	struct mirror *mirror;
	struct lease *report;
	struct event *started;
	struct roster roster;
	bool answered_at_start;
	json_t *history, *digests, *key_mark;
	json_t *left_out; /* errors of the last fleet_combine() */
	json_t *logged;   /* errors, as an object's keys */
};

static json_t *shortened(json_t *list)
{
	size_t count = json_array_size(list);

	if (count <= MAX_LISTED)
		return list;
	for (size_t i = count; i-- > MAX_LISTED;)
		json_array_remove(list, i);
	json_array_append_new(list, json_sprintf("and %zu more", count - MAX_LISTED));
	return list;
}

static json_t *errors_of(const struct fleet *fleet)
{
	json_t *errors = roster_errors(&fleet->roster);

	json_array_extend(errors, fleet->left_out);
	return shortened(errors);
}

static void log_new_errors(struct fleet *fleet)
{
	json_t *errors = errors_of(fleet), *logged = json_object(), *error;
	size_t i;

	json_array_foreach(errors, i, error) {
		if (!json_object_get(fleet->logged, json_string_value(error)))
			log_event(LOG_ERR, "etcd: %s; the last good state stays in force",
				  json_string_value(error));
		json_object_set(logged, json_string_value(error), json_true());
	}
	json_decref(errors);
	json_decref(fleet->logged);
	fleet->logged = logged;
}

static json_t *describe(const struct fleet *fleet)
{
	return json_pack("{s:o,s:I,s:o,s:o}", "node",
			 etcd_printable(fleet->node, strlen(fleet->node)), "revision",
			 (json_int_t)membership_revision(fleet->roster.good), "held",
			 shortened(roster_held(&fleet->roster)), "errors", errors_of(fleet));
}

static void send_report(struct fleet *fleet)
{
	json_t *report = json_pack("{s:i,s:s,s:O,s:O}", "version", KEY_VALUE_VERSION, "release",
				   RINGLB_VERSION, "hash_key_mark", fleet->key_mark, "digests",
				   fleet->digests);
	char *text;

	json_object_update_new(report, describe(fleet));
	text = json_dumps(report, JSON_COMPACT | JSON_SORT_KEYS);
	if (text)
		lease_set(fleet->report, text);
	free(text);
	json_decref(report);
}

static void save(const struct fleet *fleet)
{
	json_t *state = etcd_with(roster_save(&fleet->roster), "prefix",
				  json_string(fleet->settings.prefix));
	struct error logged;

	state_file_keep(&stored, fleet->run_dir, state, &logged);
	json_decref(state);
}

static void apply_proposal(struct fleet *fleet)
{
	struct error why;

	while (fleet->callbacks.changed(fleet->callbacks.context, &why))
		if (!fleet_refuse(fleet, &why))
			break;
	roster_accept(&fleet->roster);
}

static void on_notice(void *context, const struct mirror_view *view)
{
	struct fleet *fleet = context;
	struct roster *roster = &fleet->roster;
	bool was_lost = roster->services_lost, proposed;

	if (!view->changed && !view->interrupted && !roster_deadline(roster)) {
		roster->revision = view->revision;
		return;
	}
	proposed = roster_propose(roster, view, clock_now_ms());
	if (proposed)
		apply_proposal(fleet);
	if (proposed || was_lost != roster->services_lost)
		save(fleet);
	log_new_errors(fleet);
	send_report(fleet);
	mirror_remind(fleet->mirror, roster_deadline(roster));
}

/* That the loop runs means that the first apply has succeeded. */
static void on_started(evutil_socket_t fd, short events, void *context)
{
	struct fleet *fleet = context;

	(void)fd, (void)events;
	json_array_clear(fleet->history);
	roster_accept(&fleet->roster);
	save(fleet);
	log_new_errors(fleet);
	send_report(fleet);
}

static bool needs_history(struct fleet *fleet, const struct config *file)
{
	bool needed = json_object_size(fleet->roster.rejected);
	struct config *config;
	struct error ignored;

	if (fleet_combine(fleet, file, &config, &ignored))
		return needed;
	for (size_t i = 0; i < config->service_count; i++)
		needed |= config->services[i].second_chance;
	config_free(config);
	return needed;
}

static bool was_deleted(struct etcd_session *session, const json_t *services, int *result,
			struct error *err)
{
	bool found = false;

	for (int place = 0; !found && !*result && place < EVIDENCE_PLACES; place++) {
		json_t *reply;

		*result = etcd_session_read(session, "kv/range",
					    evidence_request(session->prefix, services, place),
					    &reply, err);
		if (*result == -ERANGE)
			*result = 0;
		found = evidence_found(services, reply);
		json_decref(reply);
	}
	return found;
}

/* The blocking twin of the mirror's first read. */
static int read_view(struct etcd_session *session, const json_t *services, struct mirror_view *view,
		     struct error *err)
{
	json_t *body = etcd_read_all(session->prefix, KEYS_OF_MEMBERSHIP, NULL), *reply;
	int result = etcd_session_read(session, "kv/txn", body, &reply, err);

	if (!result && !mirror_view_fill(view, session->prefix, reply))
		result = error_system(err, -ENOMEM, "etcd");
	json_decref(reply);
	if (!result && services && !json_object_get(view->entries, KEY_SERVICES))
		view->services_vanished = !was_deleted(session, services, &result, err);
	return result;
}

static int catch_up(struct fleet *fleet, const struct config *file, struct error *err)
{
	struct mirror_view view = { .interrupted = true };
	struct etcd_session session;
	const json_t *services = json_object_get(fleet->roster.good, KEY_SERVICES);
	int result = etcd_session_open(&session, &fleet->settings, START_PATIENCE_MS, err)
			     ?: read_view(&session, services, &view, err);

	if (!result) {
		roster_propose(&fleet->roster, &view, clock_now_ms());
		if (needs_history(fleet, file))
			fleet->history = history_read(&session, &view);
		roster_fall_back(
			&fleet->roster,
			json_array_get(fleet->history, json_array_size(fleet->history) - 1));
	}
	json_decref(view.entries);
	etcd_session_close(&session);
	return result;
}

/* Either source will do. Without both, the file's services would replace the last good ones. */
static int find_membership(struct fleet *fleet, const struct config *file, struct error *err)
{
	json_t *saved;
	struct error away;
	int unreadable = state_file_load(fleet->run_dir, stored.name, stored.version, &saved, err);
	const char *prefix = json_string_value(json_object_get(saved, "prefix"));
	bool ready = roster_init(&fleet->roster,
				 prefix && !strcmp(prefix, fleet->settings.prefix) ? saved : NULL);

	json_decref(saved);
	if (!ready)
		return error_system(err, -ENOMEM, "cannot join the fleet");
	fleet->answered_at_start = !catch_up(fleet, file, &away);
	if (fleet->answered_at_start)
		return 0;
	if (!unreadable)
		log_event(LOG_WARNING, "%s; starting with %s", away.text,
			  json_object_size(fleet->roster.good) ? "the last good state"
							       : "the file's services");
	return unreadable;
}

static int follow(struct fleet *fleet, struct event_base *base, struct error *err)
{
	char name[KEY_NAME_SIZE];
	int result = etcd_new(base, &fleet->settings, &fleet->etcd, err);

	if (result)
		return result;
	snprintf(name, sizeof(name), KEY_BALANCERS "%s", fleet->node);
	fleet->report = lease_new(fleet->etcd, name, REPORT_TTL_SECONDS);
	fleet->mirror =
		mirror_new(fleet->etcd, fleet->answered_at_start,
			   json_object_get(fleet->roster.proposed, KEY_SERVICES), on_notice, fleet);
	fleet->started = evtimer_new(base, on_started, fleet);
	if (!fleet->report || !fleet->mirror || !fleet->started)
		return error_system(err, -ENOMEM, "cannot join the fleet");
	event_active(fleet->started, EV_TIMEOUT, 0);
	return 0;
}

int fleet_new(struct event_base *base, const struct config *settings, const char *run_dir,
	      const struct fleet_callbacks *callbacks, struct fleet **out, struct error *err)
{
	struct fleet *fleet = calloc(1, sizeof(*fleet));
	int result;

	if (!fleet)
		return error_system(err, -ENOMEM, "cannot join the fleet");
	fleet->settings = settings->etcd;
	fleet->callbacks = *callbacks;
	memcpy(fleet->given_node, settings->node, sizeof(fleet->given_node));
	snprintf(fleet->run_dir, sizeof(fleet->run_dir), "%s", run_dir);
	identity_node(settings, fleet->node);
	result = find_membership(fleet, settings, err) ?: follow(fleet, base, err);
	if (result)
		fleet_free(fleet);
	else
		*out = fleet;
	return result;
}

void fleet_free(struct fleet *fleet)
{
	if (!fleet)
		return;
	if (fleet->started)
		event_free(fleet->started);
	mirror_free(fleet->mirror);
	lease_free(fleet->report);
	etcd_free(fleet->etcd);
	roster_release(&fleet->roster);
	json_decref(fleet->history);
	json_decref(fleet->digests);
	json_decref(fleet->key_mark);
	json_decref(fleet->left_out);
	json_decref(fleet->logged);
	free(fleet);
}

bool fleet_matches(const struct fleet *fleet, const struct config *settings)
{
	return !memcmp(&fleet->settings, &settings->etcd, sizeof(fleet->settings)) &&
	       !strcmp(fleet->given_node, settings->node);
}

int fleet_combine(struct fleet *fleet, const struct config *file, struct config **out,
		  struct error *err)
{
	json_decref(fleet->key_mark);
	fleet->key_mark = identity_key_mark(file);
	json_decref(fleet->left_out);
	fleet->left_out = json_array();
	json_object_clear(fleet->roster.dependent);
	return membership_combine(
		fleet->roster.proposed, file,
		&(struct membership_notes){ fleet->left_out, fleet->roster.dependent }, out, err);
}

json_t *fleet_membership(const struct fleet *fleet)
{
	return fleet->roster.proposed;
}

bool fleet_refuse(struct fleet *fleet, const struct error *why)
{
	return roster_refuse(&fleet->roster, why->text, clock_now_ms());
}

size_t fleet_history_count(const struct fleet *fleet)
{
	return json_array_size(fleet->history);
}

int fleet_history(struct fleet *fleet, size_t index, const struct config *file, struct config **out)
{
	return membership_combine_history(fleet->roster.proposed,
					  json_array_get(fleet->history, index), file, out);
}

void fleet_report(struct fleet *fleet, json_t *digests)
{
	json_decref(fleet->digests);
	fleet->digests = digests;
	send_report(fleet);
}

json_t *fleet_status(const struct fleet *fleet)
{
	const char *trouble = mirror_trouble(fleet->mirror);
	json_t *status = etcd_with(describe(fleet), "connected", json_boolean(!trouble));

	if (trouble)
		json_array_append_new(json_object_get(status, "errors"),
				      etcd_printable(trouble, strlen(trouble)));
	return etcd_with(status, "endpoint", json_string(etcd_endpoint(fleet->etcd)));
}
