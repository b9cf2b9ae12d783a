/* One request at a time: grant, write, and then at each beat renew and look at the key. */
#include "fleet/lease.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "fleet/keys.h"
#include "lib/log.h"

enum {
	TIMEOUT_MS = 2000,
	RETRY_MS = 300,
	/* Below the time for which balancers wait for a registration that an outage has ended. */
	LONGEST_BEAT_MS = 2000,
};

struct lease {
	struct etcd *etcd;
	struct etcd_call *call;
	struct event *timer;
	char name[KEY_NAME_SIZE];
	uint32_t ttl;
	char *value;
	int64_t id;
	int64_t written; /* the revision of our write; 0 while one is due */
	int64_t next_beat;
	bool busy, superseded, failing;
};

static void proceed(struct lease *lease);

static json_t *id_text(const struct lease *lease)
{
	return json_sprintf("%" PRId64, lease->id);
}

json_t *lease_identity(const struct lease *lease)
{
	return lease->id ? json_pack("{s:o}", "ID", id_text(lease)) : NULL;
}

static void send_request(struct lease *lease, enum etcd_kind kind, const char *method, json_t *body,
			 etcd_handler *handler)
{
	lease->busy = true;
	etcd_call_start(lease->call, (struct etcd_request){ kind, method, body, TIMEOUT_MS },
			handler);
}

static void retry(struct lease *lease, int result, const char *why)
{
	if (result == -ENOENT)
		lease->id = 0;
	else if (!lease->failing)
		log_event(LOG_WARNING, "etcd: cannot keep %s%s: %s; trying again",
			  etcd_prefix(lease->etcd), lease->name, why);
	lease->failing |= result != -ENOENT;
	lease->busy = false;
	lease->next_beat = 0;
	clock_arm(lease->timer, RETRY_MS);
}

static void schedule_beat(struct lease *lease)
{
	int64_t third = lease->ttl * INT64_C(1000) / 3;

	lease->next_beat = clock_now_ms() + (third < LONGEST_BEAT_MS ? third : LONGEST_BEAT_MS);
}

static void on_granted(void *context, int result, json_t *reply, const char *why)
{
	struct lease *lease = context;

	if (result)
		return retry(lease, result, why);
	lease->id = etcd_number(reply, "ID");
	lease->written = 0;
	schedule_beat(lease);
	proceed(lease);
}

static void on_written(void *context, int result, json_t *reply, const char *why)
{
	struct lease *lease = context;

	if (result)
		return retry(lease, result, why);
	lease->written = lease->superseded ? 0 : etcd_revision(reply);
	proceed(lease);
}

/* A key under another lease is left alone: its writer is newer, and the two would fight. */
static void on_looked(void *context, int result, json_t *reply, const char *why)
{
	const json_t *pair = json_array_get(json_object_get(reply, "kvs"), 0);
	struct lease *lease = context;

	if (result)
		return retry(lease, result, why);
	if (!pair || (etcd_number(pair, "lease") == lease->id &&
		      etcd_number(pair, "mod_revision") != lease->written))
		lease->written = 0;
	proceed(lease);
}

static void on_renewed(void *context, int result, json_t *reply, const char *why)
{
	struct lease *lease = context;
	json_t *key;

	if (result)
		return retry(lease, result, why);
	if (etcd_number(reply, "TTL") <= 0) {
		lease->id = 0;
		return proceed(lease);
	}
	schedule_beat(lease);
	key = etcd_keys(etcd_prefix(lease->etcd), lease->name);
	send_request(lease, ETCD_READ, "kv/range", etcd_with(key, "keys_only", json_true()),
		     on_looked);
}

static void write_key(struct lease *lease)
{
	json_t *put =
		etcd_put(etcd_prefix(lease->etcd), lease->name, lease->value, strlen(lease->value));

	lease->superseded = false;
	send_request(lease, ETCD_WRITE, "kv/put", etcd_with(put, "lease", id_text(lease)),
		     on_written);
}

static void rest(struct lease *lease, int64_t milliseconds)
{
	if (lease->failing)
		log_event(LOG_NOTICE, "etcd: %s%s is in place", etcd_prefix(lease->etcd),
			  lease->name);
	lease->failing = lease->busy = false;
	clock_arm(lease->timer, milliseconds);
}

static void proceed(struct lease *lease)
{
	int64_t wait = lease->next_beat - clock_now_ms();

	/* Granting counts as a read: a lease too many holds no key, and ends by itself. */
	if (!lease->id)
		send_request(lease, ETCD_READ, "lease/grant",
			     json_pack("{s:I}", "TTL", (json_int_t)lease->ttl), on_granted);
	else if (wait <= 0)
		send_request(lease, ETCD_READ, "lease/keepalive", lease_identity(lease),
			     on_renewed);
	else if (!lease->written)
		write_key(lease);
	else
		rest(lease, wait);
}

static void on_timer(evutil_socket_t fd, short events, void *context)
{
	(void)fd, (void)events;
	proceed(context);
}

void lease_set(struct lease *lease, const char *value)
{
	char *copy = lease->value && !strcmp(lease->value, value) ? NULL : strdup(value);

	if (!copy)
		return;
	free(lease->value);
	lease->value = copy;
	lease->written = 0;
	lease->superseded = true;
	if (!lease->busy)
		clock_arm(lease->timer, 0);
}

struct lease *lease_new(struct etcd *etcd, const char *name, uint32_t ttl_seconds)
{
	struct lease *lease = calloc(1, sizeof(*lease));

	if (!lease)
		return NULL;
	lease->etcd = etcd;
	lease->ttl = ttl_seconds;
	snprintf(lease->name, sizeof(lease->name), "%s", name);
	lease->call = etcd_call_new(etcd, lease);
	lease->timer = evtimer_new(etcd_base(etcd), on_timer, lease);
	if (lease->call && lease->timer)
		return lease;
	lease_free(lease);
	return NULL;
}

void lease_free(struct lease *lease)
{
	if (!lease)
		return;
	if (lease->timer)
		event_free(lease->timer);
	etcd_call_free(lease->call);
	free(lease->value);
	free(lease);
}
