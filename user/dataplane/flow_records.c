/* Lists the flow table's records, and looks one client up. */
#include <netinet/in.h>

#include "dataplane/flow_keys.h"

enum {
	GROUPS_IN_A_CALL = 8192,
	/* An observation lasts this much longer, for the scan that ends it. */
	SCAN_MS = 3000,
	MOST_TRIES = 1 << 20, /* of a service's addresses and ports, for one client */
};

const char *flow_stage_name(enum flow_stage stage)
{
	static const char *const names[] = {
		[FLOW_OPENING] = "opening",
		[FLOW_OPEN] = "open",
		[FLOW_CLOSING] = "closing",
		[FLOW_CLOSED] = "closed",
	};

	return names[stage];
}

size_t flow_records_scan(struct dataplane *dp, const struct config *config,
			 struct flow_cursor *cursor, struct flow_record *out, size_t room)
{
	uint64_t tick = flows_tick(dp), first, end;
	struct flow_entry entry;
	struct flow_map map;
	size_t count = 0;

	if (cursor->table != dp->maps.flows.entries)
		*cursor = (struct flow_cursor){ .table = dp->maps.flows.entries };
	first = cursor->place / LB_GROUP;
	cursor->done |= dp->program < 0;
	if (cursor->done || flow_map_open(&map, &dp->maps.flows, first, GROUPS_IN_A_CALL))
		return 0;
	end = first + GROUPS_IN_A_CALL < map.shape.groups ? first + GROUPS_IN_A_CALL
							  : map.shape.groups;
	for (; cursor->place < end * LB_GROUP && count < room; cursor->place++)
		if (map.marks[cursor->place] && flow_map_read(&map, cursor->place, &entry))
			count += flow_keys_describe(dp, config, &map, &entry, tick, &out[count]);
	cursor->done = cursor->place == (uint64_t)map.shape.groups * LB_GROUP;
	flow_map_close(&map);
	return count;
}

void flow_records_observe(struct dataplane *dp, size_t service, int backend, uint32_t milliseconds)
{
	const struct live_service *live = &dp->services[service];
	struct swept_service *swept = &dp->sweep.services[live->id];
	uint64_t now = dataplane_now(dp),
		 until = now + ((uint64_t)milliseconds + SCAN_MS) * 1000000;
	uint32_t seat = backend < 0 ? LB_NOBODY : live->seat_of[backend];

	if (dataplane_view(dp, service).head->features & 1 << LB_FEATURE_NAT)
		return;
	if (now < swept->observed_until && swept->observed_seat != seat)
		seat = LB_NOBODY;
	swept->observed_seat = seat;
	if (until > swept->observed_until)
		swept->observed_until = until;
	dp->due = now;
}

struct lookup {
	const struct dataplane *dp;
	const struct config *config;
	const struct config_service *service;
	struct service_view view;
	struct flow_map map;
	uint32_t tries;
};

static bool find_record(const struct lookup *lookup, const struct flow_record *wanted,
			struct flow_record *out)
{
	struct lb_flow flow = flow_keys_flow(wanted);
	struct flow_entry entry;

	if (!flow_map_find(&lookup->map,
			   flow_keys_tag(lookup->dp, &lookup->view, &flow, wanted->kind), &entry) ||
	    lb_state_service(entry.state) != lookup->view.head->id ||
	    !flow_keys_describe(lookup->dp, lookup->config, &lookup->map, &entry,
				flows_tick(lookup->dp), out))
		return false;
	if (!out->client.family) {
		out->client = wanted->client;
		out->destination = wanted->destination;
		out->client_port = wanted->client_port;
		out->destination_port = wanted->destination_port;
	}
	return true;
}

/* Of several flows from one client port, the answer is the one heard last. */
static void try_ports(struct lookup *lookup, struct flow_record wanted, struct flow_answer *out)
{
	const struct config_service *service = lookup->service;
	struct flow_record found;

	for (size_t i = 0; i < service->port_count; i++)
		for (uint32_t port = service->ports[i].first;
		     port <= service->ports[i].last && lookup->tries++ < MOST_TRIES; port++) {
			wanted.destination_port = port;
			if (!find_record(lookup, &wanted, &found) ||
			    (out->has_flow && out->flow.age_ms <= found.age_ms))
				continue;
			out->flow = found;
			out->has_flow = true;
		}
}

static void find_flow(struct lookup *lookup, struct flow_record wanted, uint8_t protocol,
		      struct flow_answer *out)
{
	const struct config_service *service = lookup->service;

	wanted.protocol = protocol;
	for (size_t i = 0; i < service->address_count; i++) {
		wanted.destination = service->addresses[i];
		if (wanted.destination.family == wanted.client.family)
			try_ports(lookup, wanted, out);
	}
}

static void find_records(struct lookup *lookup, const struct flow_query *query,
			 struct flow_answer *out)
{
	struct flow_record wanted = { .client = query->client, .client_port = query->client_port };

	if (flow_map_open(&lookup->map, &lookup->dp->maps.flows, 0, UINT32_MAX))
		return;
	if (query->protocol != IPPROTO_UDP && lookup->service->protocols[PROTOCOL_TCP])
		find_flow(lookup, wanted, IPPROTO_TCP, out);
	if (query->protocol != IPPROTO_TCP && lookup->service->protocols[PROTOCOL_UDP])
		find_flow(lookup, wanted, IPPROTO_UDP, out);
	wanted.kind = FLOW_CLIENT;
	out->has_client =
		lookup->service->persistence && find_record(lookup, &wanted, &out->client);
	flow_map_close(&lookup->map);
}

/* Makes the seat the answer for open flows, if it has this bit in lb_backend.alive. */
static bool answer_with(const struct service_view *view, uint32_t seat, uint32_t bit,
			enum lb_choice choice, struct flow_answer *out)
{
	if (!seat || seat >= view->head->seat_count || !(view->backends[seat].alive & bit))
		return false;
	out->backend = stored_extra(view, seat).member;
	out->choice = choice;
	return true;
}

static enum lb_protocol protocol_meant(const struct config_service *service,
				       const struct flow_query *query,
				       const struct flow_answer *found)
{
	uint8_t protocol = found->has_flow ? found->flow.protocol : query->protocol;

	return protocol == IPPROTO_UDP || !service->protocols[PROTOCOL_TCP] ? LB_UDP : LB_TCP;
}

/* Each step overrules those before it, as in the program. */
void flow_records_lookup(struct dataplane *dp, const struct config *config,
			 const struct flow_query *query, struct flow_answer *out)
{
	struct lookup lookup = { dp, config, &config->services[query->service],
				 dataplane_view(dp, query->service), .tries = 0 };
	struct lb_flow flow = flow_keys_flow(&(struct flow_record){
		.client = query->client, .client_port = query->client_port });
	const uint16_t *seat_of = dp->services[query->service].seat_of;
	const struct service_view *view = &lookup.view;
	uint32_t protocol;

	*out = (struct flow_answer){ LB_CHOICE_OWNER, -1,
				     .slot = flow_keys_slot(&view->head->geometry, &flow) };
	find_records(&lookup, query, out);
	protocol = protocol_meant(lookup.service, query, out);
	answer_with(view, stored_entry(view, out->slot) >> 1, UINT8_MAX, LB_CHOICE_OWNER, out);
	if (out->has_client)
		answer_with(view, seat_of[out->client.backend], LB_KEEPS_CLIENTS, LB_CHOICE_NEW,
			    out);
	out->new_backend = out->backend;
	if (view->base && view->head->use_base[protocol])
		answer_with(view,
			    view->base[flow_keys_slot(&view->head->base_geometry, &flow)] >>
				    LB_COHORT_BITS,
			    1 << protocol, LB_CHOICE_BASE, out);
	if (protocol == LB_UDP) /* which has no SYN to tell a new flow by */
		out->new_backend = out->backend;
	if (out->has_flow)
		answer_with(view, seat_of[out->flow.backend], 1 << protocol, LB_CHOICE_RECORD, out);
}
