#include "dataplane/flow_keys.h"

#include <netinet/in.h>
#include <string.h>

uint32_t flow_keys_slot(const struct lb_geometry *geometry, const struct lb_flow *flow)
{
	uint16_t port = flow->client_port & geometry->port_mask;

	return lb_slot(flow->family == 4
			       ? lb_hash4(&geometry->key, flow->client[0], port)
			       : lb_hash6(&geometry->key, flow->client[0], flow->client[1], port),
		       geometry->size);
}

static uint64_t bare_tag(const struct dataplane *dp, const struct service_view *view,
			 const struct lb_flow *flow, enum flow_kind kind)
{
	struct lb_flow hashed = kind == FLOW_CLIENT ? lb_client_flow(view->head, flow) : *flow;

	return lb_flow_tag(&dataplane_header(dp)->secret, &hashed);
}

uint64_t flow_keys_tag(const struct dataplane *dp, const struct service_view *view,
		       const struct lb_flow *flow, enum flow_kind kind)
{
	return bare_tag(dp, view, flow, kind) |
	       (kind == FLOW_CLIENT ? 0 : flow_keys_slot(&view->head->geometry, flow));
}

struct lb_flow flow_keys_flow(const struct flow_record *record)
{
	struct lb_flow flow = { .client_port = htons(record->client_port),
				.service_port = htons(record->destination_port),
				.family = record->client.family == AF_INET ? 4 : 6,
				.protocol = record->protocol };

	memcpy(flow.client, record->client.bytes, sizeof(flow.client));
	memcpy(flow.service, record->destination.bytes, sizeof(flow.service));
	return flow;
}

/* A record whose key is being read. */
struct keyed {
	const struct dataplane *dp;
	struct service_view view;
	uint64_t tag;
	struct flow_record *out;
};

/* Fills in the addresses, if this flow is the record's. */
static bool try_flow(const struct keyed *keyed, struct lb_flow flow, uint32_t ports)
{
	int family = flow.family == 4 ? AF_INET : AF_INET6;
	struct flow_record *out = keyed->out;

	flow.client_port = ports;
	flow.service_port = ports >> 16;
	flow.protocol = out->protocol;
	if ((bare_tag(keyed->dp, &keyed->view, &flow, out->kind) ^ keyed->tag) >> LB_SLOT_BITS)
		return false;
	if (out->kind == FLOW_CLIENT) {
		flow = lb_client_flow(keyed->view.head, &flow);
	} else {
		out->destination = address_from_bytes(family, flow.service);
		out->client_port = ntohs(flow.client_port);
		out->destination_port = ntohs(flow.service_port);
	}
	out->client = address_from_bytes(family, flow.client);
	return true;
}

static void read_key(const struct keyed *keyed, const struct config_service *service,
		     const struct flow_map *map, uint64_t place)
{
	struct lb_key key = map->keys[place];
	struct lb_flow flow = { { (uint32_t)key.word[0] }, { key.word[0] >> 32 }, .family = 4 };

	if (try_flow(keyed, flow, key.word[1]))
		return;
	flow = (struct lb_flow){ { key.word[0], key.word[1] }, .family = 6 };
	for (size_t i = 0; i < service->address_count; i++) {
		memcpy(flow.service, service->addresses[i].bytes, sizeof(flow.service));
		if (service->addresses[i].family == AF_INET6 &&
		    try_flow(keyed, flow, map->ports[place]))
			return;
	}
}

static enum flow_stage stage_of(uint64_t state)
{
	if (lb_state_stage(state) >= LB_STAGE_FIN)
		return lb_state_stage(state) == LB_STAGE_FIN ? FLOW_CLOSING : FLOW_CLOSED;
	return lb_state_kind(state) == LB_KIND_SYN ? FLOW_OPENING : FLOW_OPEN;
}

bool flow_keys_describe(const struct dataplane *dp, const struct config *config,
			const struct flow_map *map, const struct flow_entry *entry, uint64_t tick,
			struct flow_record *out)
{
	struct keyed keyed = { .dp = dp, .tag = entry->tag, .out = out };
	uint64_t state = entry->state;

	if (!flows_live_view(dp, state, tick, &keyed.view))
		return false;
	*out = (struct flow_record){
		.kind = lb_state_kind(state) == LB_KIND_CLIENT ? FLOW_CLIENT : FLOW_CONNECTION,
		.stage = stage_of(state),
		.service = dp->index_of[lb_state_service(state)] - 1,
		.backend = stored_extra(&keyed.view, lb_state_seat(state)).member,
		.age_ms = flows_ticks_to_ms(lb_state_age(state, tick)),
		.protocol = lb_state_protocol(state) == LB_UDP ? IPPROTO_UDP : IPPROTO_TCP,
		.probation = lb_state_on_probation(state),
		.remote = state & LB_REMOTE,
	};
	if (state & LB_KEYED)
		read_key(&keyed, &config->services[out->service], map, entry->place);
	return true;
}
