/* `fleet register`: a backend's heartbeat. It outlasts any outage of etcd, and ends on a signal. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/fleet/store.h"
#include "fleet/lease.h"
#include "fleet/membership.h"
#include "lib/log.h"

enum {
	DEFAULT_TTL = 10,
	SHORTEST_TTL = 2,
	LONGEST_SECONDS = 86400,
	CHECK_PATIENCE_MS = 1000,
};

static const struct cli_option weight_option = { "weight", 0, "N", "from 0 to 65535 (1)" };
static const struct cli_option ttl_option = { "ttl", 0, "SECONDS",
					      "leave this long after the last heartbeat (10)" };
static const struct cli_option drain_option = {
	"drain", 0, "SECONDS", "when told to end, first stay this long with weight 0 (0)"
};

struct heartbeat {
	struct store store;
	const char *service;
	struct endpoint backend;
	char name[KEY_NAME_SIZE];
	uint64_t weight, ttl, drain;
	struct lease *lease;
};

static int number_option(const struct cli_args *args, const struct cli_option *option,
			 uint64_t least, uint64_t most, uint64_t *out)
{
	const char *text = cli_value(args, option);

	return text ? cli_number(args, option->name, text, least, most, out) : 0;
}

static int read_arguments(const struct cli_args *args, struct heartbeat *beat)
{
	struct endpoint *backend = &beat->backend;
	int status = cli_endpoint(args, "backend", args->operands[1], backend);

	if (status)
		return status;
	beat->service = args->operands[0];
	if (!*beat->service || strlen(beat->service) >= CONFIG_NAME_SIZE)
		return cli_misuse(args, "a service's name has 1 to %d bytes", CONFIG_NAME_SIZE - 1);
	snprintf(beat->name, sizeof(beat->name), KEY_BACKENDS "%s/%s", beat->service,
		 ENDPOINT_TEXT(&backend->address, backend->port));
	return number_option(args, &weight_option, 0, UINT16_MAX, &beat->weight)
		       ?: number_option(args, &ttl_option, SHORTEST_TTL, LONGEST_SECONDS, &beat->ttl)
		       ?: number_option(args, &drain_option, 0, LONGEST_SECONDS, &beat->drain);
}

static void check_fit(const struct heartbeat *beat, struct config *published)
{
	struct config_backend backend = { .address = beat->backend.address,
					  .port = beat->backend.port },
			      *listed;
	struct config_service *service = config_find_service(published, beat->service);
	struct error why;
	int result;

	if (!service)
		return log_event(LOG_WARNING, "no service \"%s\" is published yet", beat->service);
	result = config_pick_backend(service, &beat->backend, &listed, &why);
	if (result == -ENOENT)
		result = config_add_backend(published, service, &backend, &why);
	if (result)
		log_event(LOG_WARNING, "balancers will ignore this backend: %s", why.text);
}

/* Only a warning, since a backend may start before its service is published. */
static void check_service(struct heartbeat *beat)
{
	struct etcd_session *session = &beat->store.session;
	struct config *published = NULL;
	json_t *reply, *entries, *entry;
	struct error ignored;

	session->deadline = clock_now_ms() + CHECK_PATIENCE_MS;
	etcd_session_read(session, "kv/range", etcd_keys(session->prefix, KEY_SERVICES), &reply,
			  &ignored);
	entries = etcd_entries(session->prefix, reply);
	entry = json_object_get(entries, KEY_SERVICES);
	if (entry && !membership_read_services(entry, &published, &ignored))
		check_fit(beat, published);
	config_free(published);
	json_decref(entries);
	json_decref(reply);
}

static void on_signal(evutil_socket_t number, short events, void *context)
{
	struct heartbeat *beat = context;
	struct timeval delay = { .tv_sec = beat->drain };

	(void)number, (void)events;
	if (beat->drain) {
		log_event(LOG_NOTICE, "draining for %ld s; another signal ends it", delay.tv_sec);
		lease_set(beat->lease, "0");
		beat->drain = 0;
	}
	event_base_loopexit(beat->store.session.base, &delay);
}

static int beat_until_signal(struct heartbeat *beat)
{
	struct event_base *base = beat->store.session.base;
	struct event *term = evsignal_new(base, SIGTERM, on_signal, beat);
	struct event *interrupt = evsignal_new(base, SIGINT, on_signal, beat);
	bool ready = term && interrupt && !event_add(term, NULL) && !event_add(interrupt, NULL);
	char weight[8];

	snprintf(weight, sizeof(weight), "%u", (unsigned)beat->weight);
	lease_set(beat->lease, weight);
	if (ready)
		event_base_dispatch(base);
	if (interrupt)
		event_free(interrupt);
	if (term)
		event_free(term);
	return ready ? 0 : cli_fail("cannot wait for signals");
}

static int stay_registered(struct heartbeat *beat)
{
	json_t *identity;
	struct error err;
	int status, result = 0;

	check_service(beat);
	beat->lease = lease_new(beat->store.session.etcd, beat->name, beat->ttl);
	if (!beat->lease)
		return cli_fail("cannot register: out of memory");
	status = beat_until_signal(beat);
	identity = lease_identity(beat->lease);
	lease_free(beat->lease);
	if (identity)
		result = etcd_session_write(store_session(&beat->store), "lease/revoke", identity,
					    NULL, &err);
	if (result && result != -ENOENT)
		return cli_fail("%s; the backend leaves when its lease ends", err.text);
	return status;
}

static int run_register(const struct cli_args *args)
{
	struct heartbeat beat = { .weight = 1, .ttl = DEFAULT_TTL };
	int status;

	if (cli_has(args, &cli_json_option))
		log_use_json();
	status = read_arguments(args, &beat)
			 ?: store_open(args, &beat.store) ?: stay_registered(&beat);
	store_close(&beat.store);
	return status;
}

const struct cli_command command_fleet_register = {
	.name = "fleet register",
	.operands = "SERVICE ADDRESS[:PORT]",
	.least = 2,
	.most = 2,
	.summary = "Keep a backend in a service for as long as this command runs",
	.details =
		"Run it on the backend. Of the configuration it uses only `etcd`. On SIGTERM or\n"
		"SIGINT the backend leaves; if the command dies, it leaves when its lease ends.",
	.options =
		(const struct cli_option *const[]){ &cli_config_option, &weight_option, &ttl_option,
						    &drain_option, &cli_json_option, NULL },
	.run = run_register,
};
