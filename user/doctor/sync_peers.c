/* The peers of `sync`, as the daemon reports them. */
#include <string.h>

#include "doctor/checks.h"
#include "lib/json_field.h"
#include "net/route_query.h"

static const double LONG_LAG_SECONDS = 1;

static void report_difference(struct findings *out, const char *address, const char *what)
{
	bool key = !strcmp(what, "hash_key");

	finding(out, LEVEL_WARNING, "peer", address, "its file differs in %s%s", what,
		key ? ", so it sends each new client to another backend than this host does" : "");
	finding_fix(out, "ringlb config  # on both; then give them the same file, and reload");
}

static void check_peer(struct doctor *doctor, const json_t *peer)
{
	const char *address = json_field_text(peer, "address");
	double lag = json_number_value(json_object_get(peer, "lag"));
	struct findings *out = &doctor->findings;
	json_t *what;
	size_t i;

	if (!json_is_true(json_object_get(peer, "connected"))) {
		finding(out, LEVEL_WARNING, "peer", address,
			"not connected, so a fail-over may break connections: %s",
			json_field_text(peer, "error"));
		finding_fix(out,
			    "ringlb doctor  # there; both need the same key, and TCP port %u open "
			    "to each other",
			    doctor->config->sync.port);
		return;
	}
	if (!json_is_true(json_object_get(peer, "in_sync")) || lag > LONG_LAG_SECONDS) {
		finding(out, LEVEL_WARNING, "peer", address, "has not caught up; its lag is %.3f s",
			lag);
		finding_fix(out, "ringlb status  # if this lasts, that host or the link to it is "
				 "overloaded");
	} else {
		finding(out, LEVEL_OK, "peer", address, "in sync, with a lag of %.3f s", lag);
	}
	json_array_foreach(json_object_get(peer, "differs"), i, what)
		report_difference(out, address, json_string_value(what) ?: "");
}

/* Replies to an address of this host's own cannot reach a peer that has taken over. */
static void check_nat_source(struct doctor *doctor)
{
	const struct config *config = doctor->config;

	for (size_t i = 0; !config->nat_source_count && i < config->service_count; i++) {
		if (!forward_mode(config->services[i].forward)->translates_source)
			continue;
		finding(&doctor->findings, LEVEL_WARNING, "peer", config->services[i].name,
			"its backends reply to this host's own address, so its connections end "
			"with this host");
		finding_fix(&doctor->findings, "ringlb reload  # after setting `nat_source` to an "
					       "address that VRRP moves");
	}
}

/* What a daemon would report, if one ran. */
static void check_settings(struct doctor *doctor)
{
	const struct config_sync *sync = &doctor->config->sync;
	char key[CONFIG_TEXT_SIZE];
	struct route route;
	struct error err;
	size_t own = 0;

	for (size_t i = 0; i < sync->peer_count; i++) {
		route_query(doctor->nics.socket, &sync->peers[i], &(struct address){ 0 }, &route);
		own += route.type == RTN_LOCAL;
	}
	if (own != 1) {
		finding(&doctor->findings, LEVEL_WARNING, "peer", "",
			"this host has %zu of the addresses in `sync.peers`, and needs one", own);
		finding_fix(&doctor->findings,
			    "ip -brief address  # list one of these that never moves");
	}
	if (doctor->privileged && config_sync_key(sync, key, &err)) {
		finding(&doctor->findings, LEVEL_ERROR, "peer", "", "%s", err.text);
		finding_fix(&doctor->findings, "# copy that file from a peer");
	}
	explicit_bzero(key, sizeof(key));
}

void doctor_check_peers(struct doctor *doctor)
{
	const json_t *sync = json_object_get(doctor->status, "sync");
	json_t *peer;
	size_t i;

	if (*json_field_text(sync, "error")) {
		finding(&doctor->findings, LEVEL_WARNING, "peer", "", "%s",
			json_field_text(sync, "error"));
		finding_fix(&doctor->findings, "ip -brief address  # one of `sync.peers` must be "
					       "this host's, with the port free");
	}
	json_array_foreach(json_object_get(sync, "peers"), i, peer)
		check_peer(doctor, peer);
	if (!doctor->config->sync.peer_count)
		return;
	if (!doctor->status)
		check_settings(doctor);
	check_nat_source(doctor);
}
