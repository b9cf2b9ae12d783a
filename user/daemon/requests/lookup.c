/* `lookup`: where the running balancer sends one client. */
#include <netinet/in.h>

#include "daemon/state.h"
#include "dataplane/flow_records.h"
#include "dataplane/nat/nat.h"

enum {
	MOST_TRIES = 1 << 16 /* of a service's addresses and ports, to keep the loop turning */
};

static bool is_open_to(struct dataplane *dp, const struct config_service *service,
		       const struct endpoint *client, const struct endpoint *destination,
		       struct nat_connection *out)
{
	return (service->protocols[PROTOCOL_TCP] &&
		nat_lookup(dp, IPPROTO_TCP, client, destination, out)) ||
	       (service->protocols[PROTOCOL_UDP] &&
		nat_lookup(dp, IPPROTO_UDP, client, destination, out));
}

static bool find_translated(struct dataplane *dp, const struct config_service *service,
			    const struct endpoint *client, struct nat_connection *out)
{
	size_t tries = 0;

	for (size_t i = 0; i < service->address_count; i++) {
		struct endpoint destination = { .address = service->addresses[i] };

		if (destination.address.family != client->address.family)
			continue;
		for (const struct config_range *range = service->ports;
		     range < service->ports + service->port_count; range++)
			for (uint32_t port = range->first;
			     port <= range->last && tries++ < MOST_TRIES; port++) {
				destination.port = port;
				if (is_open_to(dp, service, client, &destination, out))
					return true;
			}
	}
	return false;
}

static json_t *backend_or_null(const struct config_service *service, int index)
{
	return index < 0 ? json_null() : json_string(BACKEND_TEXT(&service->backends[index]));
}

static const char *basis_of(const struct flow_answer *answer)
{
	if (answer->choice == LB_CHOICE_RECORD)
		return "record";
	if (answer->has_client)
		return "persistence";
	return answer->choice == LB_CHOICE_BASE ? "watch" : "table";
}

int request_lookup(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	const struct config_service *service =
		config_find_service(daemon->config, request->service);
	struct flow_query query = { .client = request->client.address,
				    .client_port = request->client.port };
	struct nat_connection connection;
	struct flow_answer answer;

	if (!service)
		return daemon_no_service(request->service, err);
	query.service = service - daemon->config->services;
	flow_records_lookup(daemon->dataplane, daemon->config, &query, &answer);
	if (forward_mode(service->forward)->translates_destination &&
	    find_translated(daemon->dataplane, service, &request->client, &connection)) {
		answer.choice = LB_CHOICE_RECORD;
		answer.backend = connection.backend;
	}
	control_set(reply, "slot", json_integer(answer.slot));
	control_set(reply, "backend", backend_or_null(service, answer.backend));
	control_set(reply, "new_backend", backend_or_null(service, answer.new_backend));
	control_set(reply, "by", json_string(basis_of(&answer)));
	return 0;
}
