/* `flows`: the connections on record, from the flow table and then from NAT's. The list is made a
 * piece at a time, and the configuration may change between two pieces. */
#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/state.h"
#include "dataplane/flow_records.h"
#include "dataplane/nat/nat.h"
#include "lib/clock.h"

enum {
	BATCH = 512,
	PIECE_MS = 2
};

struct listing {
	struct daemon *daemon;
	struct request filter;
	struct flow_cursor cursor;
	struct nat_cursor nat_cursor;
	struct flow_record records[BATCH];
	struct nat_connection connections[BATCH];
};

struct line {
	uint16_t service, backend;
	uint8_t protocol;
	struct endpoint client, destination;
	const struct endpoint *source; /* as the backend sees it, under NAT */
	const char *state;
	bool is_open; /* as the counts in `status` have it */
	int32_t idle_ms;
};

static bool is_backend(const struct request *filter, const struct config_service *service,
		       const struct config_backend *backend)
{
	return !filter->address.family ||
	       (address_equal(&filter->address, &backend->address) &&
		(!filter->port || filter->port == config_backend_port(service, backend)));
}

static bool is_wanted(const struct request *filter, const struct config_service *service,
		      const struct line *line)
{
	return (filter->all || line->is_open) &&
	       (!*filter->service || !strcmp(filter->service, service->name)) &&
	       is_backend(filter, service, &service->backends[line->backend]) &&
	       (!filter->prefix.address.family ||
		prefix_contains(&filter->prefix, &line->client.address));
}

/* A record that an earlier release made has no addresses until its next packet. */
static void add_endpoint(struct evbuffer *out, const char *key, const struct endpoint *endpoint)
{
	if (endpoint->address.family)
		evbuffer_add_printf(out, ", \"%s\": \"%s\"", key,
				    ENDPOINT_TEXT(&endpoint->address, endpoint->port));
	else
		evbuffer_add_printf(out, ", \"%s\": null", key);
}

static void add_line(const struct listing *listing, const struct line *line, struct evbuffer *out)
{
	const struct config_service *service = &listing->daemon->config->services[line->service];
	int32_t idle = line->idle_ms > 0 ? line->idle_ms : 0;

	if (!is_wanted(&listing->filter, service, line))
		return;
	evbuffer_add_printf(out, "{\"service\": ");
	control_add_text(out, service->name);
	evbuffer_add_printf(out, ", \"protocol\": \"%s\"",
			    line->protocol == IPPROTO_TCP ? "tcp" : "udp");
	add_endpoint(out, "client", &line->client);
	add_endpoint(out, "address", &line->destination);
	if (line->source)
		add_endpoint(out, "source", line->source);
	evbuffer_add_printf(out, ", \"backend\": \"%s\", \"state\": \"%s\", \"idle\": %d.%d}\n",
			    BACKEND_TEXT(&service->backends[line->backend]), line->state,
			    idle / 1000, idle % 1000 / 100);
}

static void add_records(struct listing *listing, struct evbuffer *out)
{
	const struct daemon *daemon = listing->daemon;
	size_t count = flow_records_scan(daemon->dataplane, daemon->config, &listing->cursor,
					 listing->records, BATCH);

	for (const struct flow_record *one = listing->records; count--; one++) {
		const struct line line = {
			.service = one->service,
			.backend = one->backend,
			.protocol = one->protocol,
			.client = { .address = one->client, .port = one->client_port },
			.destination = { .address = one->destination,
					 .port = one->destination_port },
			.state = flow_stage_name(one->stage),
			.is_open = one->stage < FLOW_CLOSING,
			.idle_ms = one->age_ms,
		};

		if (one->kind == FLOW_CONNECTION)
			add_line(listing, &line, out);
	}
}

static void add_connections(struct listing *listing, struct evbuffer *out)
{
	size_t count = nat_scan(listing->daemon->dataplane, &listing->nat_cursor,
				listing->connections, BATCH);

	for (const struct nat_connection *one = listing->connections; count--; one++) {
		const struct line line = {
			.service = one->service,
			.backend = one->backend,
			.protocol = one->protocol,
			.client = one->client,
			.destination = one->destination,
			.source = &one->source,
			.state = nat_state_name(one),
			.is_open = strcmp(nat_state_name(one), "closed") != 0,
			.idle_ms = one->idle_ms,
		};

		add_line(listing, &line, out);
	}
}

static enum control_progress list_more(void *state, struct evbuffer *out)
{
	int64_t end = clock_now_ms() + PIECE_MS;
	struct listing *listing = state;

	while (evbuffer_get_length(out) < CONTROL_PIECE_BYTES && clock_now_ms() < end) {
		if (!listing->cursor.done)
			add_records(listing, out);
		else if (!listing->nat_cursor.done)
			add_connections(listing, out);
		else
			return control_end_list(out);
	}
	return CONTROL_MORE;
}

/* How many of the service's backends the request is about; `last` gets the index of one. */
static size_t count_meant(const struct request *request, const struct config_service *service,
			  int *last)
{
	size_t count = 0;

	if (*request->service && strcmp(request->service, service->name))
		return 0;
	for (size_t i = 0; i < service->backend_count; i++)
		if (is_backend(request, service, &service->backends[i])) {
			*last = (int)i;
			count++;
		}
	return count;
}

/* An empty list for a mistyped backend would pass for an empty backend. */
static int check_filter(const struct config *config, const struct request *request,
			struct error *err)
{
	int backend;

	if (*request->service && !config_find_service(config, request->service))
		return daemon_no_service(request->service, err);
	if (!request->address.family)
		return 0;
	for (size_t i = 0; i < config->service_count; i++)
		if (count_meant(request, &config->services[i], &backend))
			return 0;
	return error_set(err, -ENOENT, "there is no backend %s%s; `ringlb status` lists them",
			 ENDPOINT_TEXT(&request->address, request->port),
			 *request->service ? " in that service" : "");
}

int request_flows(struct daemon *daemon, const struct request *request, struct control_reply *reply,
		  struct error *err)
{
	int result = check_filter(daemon->config, request, err);
	struct listing *listing;

	if (result)
		return result;
	listing = calloc(1, sizeof(*listing));
	if (!listing)
		return error_system(err, -ENOMEM, "cannot list the flows");
	listing->daemon = daemon;
	listing->filter = *request;
	reply->stream = (struct control_stream){ list_more, free, listing };
	return 0;
}

int request_flows_watch(struct daemon *daemon, const struct request *request,
			struct control_reply *reply, struct error *err)
{
	const struct config *config = daemon->config;
	uint32_t time = request->milliseconds < UINT32_MAX ? request->milliseconds : UINT32_MAX;
	int result = check_filter(config, request, err);

	(void)reply;
	if (result)
		return result;
	for (size_t i = 0; i < config->service_count; i++) {
		int backend = -1;
		size_t count = count_meant(request, &config->services[i], &backend);

		if (count && !forward_mode(config->services[i].forward)->translates_destination)
			flow_records_observe(daemon->dataplane, i, count == 1 ? backend : -1, time);
	}
	return daemon_apply_again(daemon, err);
}
