/* A peer's directory, and how its services and backends correspond to ours. */
#include <stdlib.h>
#include <string.h>

#include "ring/ring.h"
#include "sync/state.h"

enum {
	/* While a directory changes, a service may stand in it twice. */
	MAX_MEMBERS = 2 * CONFIG_MAX_TOTAL_BACKENDS
};

static void forget(struct receiver *in, size_t index)
{
	struct peer_service *service = in->services[index];

	if (!service)
		return;
	in->member_count -= service->head.member_count;
	in->services[index] = NULL;
	free(service->members);
	free(service->sorted);
	free(service->backends);
	free(service);
}

void peer_services_cut(struct peer *peer, size_t count)
{
	for (size_t i = count; peer->in.services && i < CONFIG_MAX_SERVICES; i++)
		forget(&peer->in, i);
}

static int by_endpoint(const void *a, const void *b)
{
	const struct message_member *const *first = a, *const *second = b;

	return memcmp(&(*first)->endpoint, &(*second)->endpoint, sizeof(struct endpoint));
}

static bool read_members(struct peer_service *service, struct message *body)
{
	size_t count = service->head.member_count;

	service->members = calloc(count + 1, sizeof(*service->members));
	service->sorted = calloc(count + 1, sizeof(struct message_member *));
	service->backends = calloc(count + 1, sizeof(*service->backends));
	if (!service->members || !service->sorted || !service->backends)
		return false;
	for (size_t i = 0; i < count; i++) {
		service->sorted[i] = &service->members[i];
		if (!message_read_member(body, &service->members[i]))
			return false;
	}
	qsort(service->sorted, count, sizeof(struct message_member *), by_endpoint);
	return body->at == body->end;
}

/* What is known of a service's watches outlasts a change of its members, until the next summary. */
static void inherit(struct peer_service *service, const struct peer_service *old)
{
	if (!old || strcmp(old->head.name, service->head.name) != 0)
		return;
	service->missed_records = old->missed_records;
	service->summary = old->summary;
	service->summary_time = old->summary_time;
	service->compared.role = old->compared.role;
	service->held = old->held;
}

bool peer_service_read(struct peer *peer, struct message *body)
{
	struct receiver *in = &peer->in;
	struct peer_service *service;
	struct message_service head;

	if (!message_read_service(body, &head) || !(service = calloc(1, sizeof(*service))))
		return false;
	service->head = head;
	inherit(service, in->services[head.index]);
	forget(in, head.index);
	in->services[head.index] = service;
	in->member_count += head.member_count;
	if (in->member_count <= MAX_MEMBERS && read_members(service, body))
		return true;
	forget(in, head.index);
	return false;
}

static bool has_listener(const struct config_service *service, const struct message_service *head)
{
	return service->protocols[head->protocol] &&
	       service->ports[0].first == head->listener.port &&
	       address_equal(&service->addresses[0], &head->listener.address);
}

int peer_service_find(const struct peer_service *service, const struct config *config)
{
	size_t count = config->service_count;

	for (size_t i = 0; i < count; i++)
		if (!strcmp(config->services[(service->head.index + i) % count].name,
			    service->head.name))
			return (int)((service->head.index + i) % count);
	for (size_t i = 0; i < count; i++)
		if (has_listener(&config->services[i], &service->head))
			return (int)i;
	return -1;
}

void peer_service_match(const struct peer_service *service, const struct config_service *own,
			uint16_t *backends)
{
	for (size_t i = 0; i < service->head.member_count; i++)
		backends[i] = RING_NOBODY;
	for (size_t i = 0; i < own->backend_count; i++) {
		struct message_member wanted = { .endpoint = config_backend_endpoint(
							 &own->backends[i]) };
		struct message_member *key = &wanted, **found;

		found = bsearch(&key, service->sorted, service->head.member_count,
				sizeof(struct message_member *), by_endpoint);
		if (found)
			backends[*found - service->members] = i;
	}
}

struct peer_service *peer_service_at(struct peer *peer, size_t index)
{
	struct peer_service *service = peer->in.services ? peer->in.services[index] : NULL;
	const struct sync *sync = peer->sync;

	if (!service || service->generation == sync->generation)
		return service;
	service->generation = sync->generation;
	service->own = sync->service_count ? peer_service_find(service, sync->config) : -1;
	if (service->own < 0)
		return service;
	peer_service_match(service, &sync->config->services[service->own], service->backends);
	service->compared.ours = 0;
	peer->in.needs_records |= service->missed_records;
	service->missed_records = false;
	return service;
}
