/* A watch on a member that has vanished is as silent as one on keys that nobody writes. So a small
 * linearizable read probes etcd between changes, and the watches follow the member that answers.
 * Behind a proxy one endpoint is several members, and the probe may pass while a watch hangs. So
 * whenever the store's revision has moved, the copy is compared with a summary of the keys.
 * The two names have a watch each, because one range would take in every balancer's reports. */
#include "fleet/mirror.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fleet/evidence.h"
#include "fleet/keys.h"
#include "lib/json_field.h"
#include "lib/log.h"

enum {
	PROBE_EVERY_MS = 400,
	PROBE_TIMEOUT_MS = 1500,
	READ_TIMEOUT_MS = 5000,
	RETRY_MS = 200,
	WATCH_LAG_MS = 100, /* how far a sound watch may be behind a read */
	GATHER_MS = 20,     /* a burst of changes gives one notice */
	SILENCE_MS = 2000,  /* the shortest lease that etcd grants */
	WATCH_COUNT = 2,
};

static const char *const watched[WATCH_COUNT] = { KEY_SERVICES, KEY_BACKENDS };

struct mirror {
	struct etcd *etcd;
	mirror_notice *notice;
	void *context;
	struct etcd_call *call, *watches[WATCH_COUNT];
	struct event *timer, *gather, *reminder;
	struct mirror_view view;
	const char *watched_endpoint; /* NULL: the next step is a read */
	int64_t last_answer;
	int64_t verified; /* the revision at which the copy was last known to be right */
	bool behind;      /* the last summary differed, and no watch has spoken since */
	json_t *services; /* their entry as last seen; NULL once they are known to be deleted */
	json_t *reading;  /* a read that lacks them, while evidence is sought */
	int place;
	struct error trouble;
	bool trouble_logged;
};

bool mirror_view_fill(struct mirror_view *view, const char *prefix, const json_t *reply)
{
	json_t *entries = etcd_entries(prefix, reply);

	if (!entries)
		return false;
	json_decref(view->entries);
	view->entries = entries;
	view->cluster = etcd_number(json_object_get(reply, "header"), "cluster_id");
	view->revision = etcd_revision(reply);
	view->changed = true;
	return true;
}

static void note_services(struct mirror *mirror, bool vanished)
{
	mirror->view.services_vanished = vanished;
	if (vanished)
		return;
	json_decref(mirror->services);
	mirror->services = json_incref(json_object_get(mirror->view.entries, KEY_SERVICES));
}

static void start_over(struct mirror *mirror, int64_t delay)
{
	for (size_t i = 0; i < WATCH_COUNT; i++)
		etcd_call_stop(mirror->watches[i]);
	etcd_call_stop(mirror->call);
	mirror->watched_endpoint = NULL;
	clock_arm(mirror->timer, delay);
}

static void lose(struct mirror *mirror, const char *why)
{
	if (!mirror->trouble_logged)
		log_event(LOG_WARNING, "etcd at %s; the last good state stays in force", why);
	mirror->trouble_logged = true;
	error_set(&mirror->trouble, 0, "etcd at %s", why);
	mirror->view.interrupted = true;
	evtimer_del(mirror->gather);
	evtimer_del(mirror->reminder);
	start_over(mirror, RETRY_MS);
}

/* A silence counts as an interruption, even if no request of ours has failed. */
static void heard(struct mirror *mirror, const json_t *reply)
{
	if (mirror->last_answer && clock_now_ms() - mirror->last_answer > SILENCE_MS)
		mirror->view.interrupted = true;
	if (etcd_revision(reply) > mirror->view.revision)
		mirror->view.revision = etcd_revision(reply);
	if (!evtimer_pending(mirror->gather, NULL))
		clock_arm(mirror->gather, GATHER_MS);
}

static void on_gathered(evutil_socket_t fd, short events, void *context)
{
	struct mirror *mirror = context;

	(void)fd, (void)events;
	mirror->notice(mirror->context, &mirror->view);
	mirror->view.changed = mirror->view.interrupted = false;
}

static bool apply_event(struct mirror *mirror, const json_t *event)
{
	json_t *entry = etcd_entry(etcd_prefix(mirror->etcd), json_object_get(event, "kv"));
	const char *name = etcd_entry_name(entry);
	bool applied = entry;

	mirror->view.changed = true;
	if (applied && !strcmp(json_field_text(event, "type"), "DELETE"))
		json_object_del(mirror->view.entries, name);
	else if (applied)
		applied = !json_object_set(mirror->view.entries, name, entry);
	if (applied && !strcmp(name, KEY_SERVICES))
		note_services(mirror, false);
	json_decref(entry);
	return applied;
}

/* etcd cancels a watch when revisions that it has yet to deliver are compacted. */
static void on_watched(void *context, int result, json_t *reply, const char *why)
{
	const json_t *events = json_object_get(reply, "events");
	struct mirror *mirror = context;

	(void)why;
	/* etcd may restart between two probes, and hold the next read until it serves again. */
	mirror->view.interrupted |= result != 0;
	if (result || json_is_true(json_object_get(reply, "canceled")))
		return start_over(mirror, RETRY_MS);
	heard(mirror, reply);
	for (size_t i = 0; i < json_array_size(events); i++)
		if (!apply_event(mirror, json_array_get(events, i)))
			return start_over(mirror, RETRY_MS);
	if (json_array_size(events))
		mirror->behind = false;
}

static void start_watches(struct mirror *mirror)
{
	for (size_t i = 0; i < WATCH_COUNT; i++) {
		json_t *keys = etcd_with(etcd_keys(etcd_prefix(mirror->etcd), watched[i]),
					 "start_revision", json_integer(mirror->view.revision + 1));
		json_t *body = json_pack("{s:o}", "create_request", keys);

		etcd_call_start(mirror->watches[i],
				(struct etcd_request){ ETCD_STREAM, "watch", body, 0 }, on_watched);
	}
	mirror->watched_endpoint = etcd_endpoint(mirror->etcd);
}

static void ask(struct mirror *mirror, const char *method, json_t *body, int64_t timeout,
		etcd_handler *handler)
{
	etcd_call_start(mirror->call, (struct etcd_request){ ETCD_READ, method, body, timeout },
			handler);
}

/* A write raises the newest revision, and deletions with no write lower the count. */
static bool matches_summary(json_t *entries, const json_t *reply)
{
	int64_t count = 0, newest = 0, own_newest = 0;
	const char *name;
	json_t *item;
	size_t i;

	json_array_foreach(json_object_get(reply, "responses"), i, item) {
		const json_t *range = json_object_get(item, "response_range");
		const json_t *pair = json_array_get(json_object_get(range, "kvs"), 0);

		count += etcd_number(range, "count");
		newest += etcd_number(pair, "mod_revision");
	}
	json_object_foreach(entries, name, item)
		if (strcmp(name, KEY_SERVICES) && etcd_number(item, "revision") > own_newest)
			own_newest = etcd_number(item, "revision");
	own_newest += etcd_number(json_object_get(entries, KEY_SERVICES), "revision");
	return count == (int64_t)json_object_size(entries) && newest == own_newest;
}

static void on_summary(void *context, int result, json_t *reply, const char *why)
{
	struct mirror *mirror = context;
	bool was_behind = mirror->behind;

	if (result)
		return lose(mirror, why);
	mirror->behind = !matches_summary(mirror->view.entries, reply);
	if (!mirror->behind)
		mirror->verified = etcd_revision(reply);
	if (mirror->behind && was_behind)
		start_over(mirror, 0);
	else
		clock_arm(mirror->timer, mirror->behind ? WATCH_LAG_MS : PROBE_EVERY_MS);
}

static void ask_for_summary(struct mirror *mirror)
{
	json_t *newest = json_pack("{s:b,s:i,s:s,s:s}", "keys_only", true, "limit", 1,
				   "sort_target", "MOD", "sort_order", "DESCEND");

	ask(mirror, "kv/txn", etcd_read_all(etcd_prefix(mirror->etcd), KEYS_OF_MEMBERSHIP, newest),
	    PROBE_TIMEOUT_MS, on_summary);
}

static void on_probed(void *context, int result, json_t *reply, const char *why)
{
	struct mirror *mirror = context;

	if (result)
		return lose(mirror, why);
	heard(mirror, reply);
	mirror->last_answer = clock_now_ms();
	if (mirror->watched_endpoint != etcd_endpoint(mirror->etcd))
		start_over(mirror, 0);
	else if (etcd_revision(reply) != mirror->verified)
		ask_for_summary(mirror);
	else
		clock_arm(mirror->timer, PROBE_EVERY_MS);
}

static void take_reading(struct mirror *mirror, bool services_vanished)
{
	json_t *reply = mirror->reading;

	if (!mirror_view_fill(&mirror->view, etcd_prefix(mirror->etcd), reply))
		return start_over(mirror, RETRY_MS);
	note_services(mirror, services_vanished);
	if (*mirror->trouble.text)
		log_event(LOG_NOTICE, "etcd: following %s", etcd_endpoint(mirror->etcd));
	*mirror->trouble.text = '\0';
	mirror->trouble_logged = mirror->behind = false;
	mirror->verified = mirror->view.revision;
	start_watches(mirror);
	on_probed(mirror, 0, reply, NULL);
	json_object_clear(reply);
}

static void on_evidence(void *context, int result, json_t *reply, const char *why);

static void seek_evidence(struct mirror *mirror, int place)
{
	mirror->place = place;
	ask(mirror, "kv/range",
	    evidence_request(etcd_prefix(mirror->etcd), mirror->services, place), READ_TIMEOUT_MS,
	    on_evidence);
}

static void on_evidence(void *context, int result, json_t *reply, const char *why)
{
	struct mirror *mirror = context;
	bool found = evidence_found(mirror->services, reply);

	if (result && result != -ERANGE)
		lose(mirror, why);
	else if (found || mirror->place + 1 == EVIDENCE_PLACES)
		take_reading(mirror, !found);
	else
		seek_evidence(mirror, mirror->place + 1);
}

static void on_read(void *context, int result, json_t *reply, const char *why)
{
	const json_t *first = json_array_get(json_object_get(reply, "responses"), 0);
	struct mirror *mirror = context;

	if (result)
		return lose(mirror, why);
	json_decref(mirror->reading);
	mirror->reading = json_incref(reply);
	if (mirror->services && !etcd_number(json_object_get(first, "response_range"), "count"))
		seek_evidence(mirror, 0);
	else
		take_reading(mirror, false);
}

static void on_timer(evutil_socket_t fd, short events, void *context)
{
	struct mirror *mirror = context;
	const char *prefix = etcd_prefix(mirror->etcd);

	(void)fd, (void)events;
	if (mirror->watched_endpoint)
		ask(mirror, "kv/range",
		    etcd_with(etcd_keys(prefix, KEY_SERVICES), "count_only", json_true()),
		    PROBE_TIMEOUT_MS, on_probed);
	else
		ask(mirror, "kv/txn", etcd_read_all(prefix, KEYS_OF_MEMBERSHIP, NULL),
		    READ_TIMEOUT_MS, on_read);
}

struct mirror *mirror_new(struct etcd *etcd, bool reachable, json_t *services,
			  mirror_notice *notice, void *context)
{
	struct mirror *mirror = calloc(1, sizeof(*mirror));
	bool complete;

	if (!mirror)
		return NULL;
	*mirror = (struct mirror){ .etcd = etcd,
				   .notice = notice,
				   .services = json_incref(services),
				   .context = context,
				   .call = etcd_call_new(etcd, mirror),
				   .timer = evtimer_new(etcd_base(etcd), on_timer, mirror),
				   .gather = evtimer_new(etcd_base(etcd), on_gathered, mirror),
				   .reminder = evtimer_new(etcd_base(etcd), on_gathered, mirror),
				   .view.interrupted = !reachable };
	if (!reachable)
		error_set(&mirror->trouble, 0, "etcd has not answered yet");
	complete = mirror->call && mirror->timer && mirror->gather && mirror->reminder;
	for (size_t i = 0; i < WATCH_COUNT; i++) {
		mirror->watches[i] = etcd_call_new(etcd, mirror);
		complete &= mirror->watches[i] != NULL;
	}
	if (!complete) {
		mirror_free(mirror);
		return NULL;
	}
	clock_arm(mirror->timer, 0);
	return mirror;
}

void mirror_free(struct mirror *mirror)
{
	if (!mirror)
		return;
	for (size_t i = 0; i < WATCH_COUNT; i++)
		etcd_call_free(mirror->watches[i]);
	if (mirror->reminder)
		event_free(mirror->reminder);
	if (mirror->gather)
		event_free(mirror->gather);
	if (mirror->timer)
		event_free(mirror->timer);
	etcd_call_free(mirror->call);
	json_decref(mirror->reading);
	json_decref(mirror->services);
	json_decref(mirror->view.entries);
	free(mirror);
}

void mirror_remind(struct mirror *mirror, int64_t time)
{
	int64_t wait = time - clock_now_ms();

	if (time && wait <= PROBE_EVERY_MS)
		clock_arm(mirror->reminder, wait < GATHER_MS ? GATHER_MS : wait);
}

const char *mirror_trouble(const struct mirror *mirror)
{
	return *mirror->trouble.text ? mirror->trouble.text : NULL;
}
