/* A configuration is taken in two steps. The first marks what it wants and makes what is missing,
 * and can be undone; the second cannot fail. */
#include "health/checklist.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "health/open_flows.h"
#include "lib/clock.h"

_Static_assert(sizeof(struct check_key) == sizeof(void *) + sizeof(struct endpoint) + 12,
	       "a check's key has no padding");

void checklist_init(struct checklist *checklist)
{
	*checklist = (struct checklist){ .services.key_size = CONFIG_NAME_SIZE,
					 .groups.key_size = sizeof(struct group_key),
					 .checks.key_size = sizeof(struct check_key) };
}

static void free_service(void *item)
{
	struct checklist_service *service = item;

	free(service->members);
	free(service);
}

static void free_group(void *item)
{
	struct check_group *group = item;

	free(group->addresses);
	free(group);
}

static void free_check(void *item)
{
	struct check *check = item;

	scheduler_remove(check);
	free(check->verdict.reason);
	free(check);
}

void checklist_clear(struct checklist *checklist)
{
	item_set_clear(&checklist->checks, free_check);
	item_set_clear(&checklist->groups, free_group);
	item_set_clear(&checklist->services, free_service);
}

static bool probes_service_addresses(const struct config_service *service)
{
	return service->health.via == VIA_FORWARD &&
	       !forward_mode(service->forward)->translates_destination;
}

static bool sends_flows_to(const struct config_service *service, uint16_t port)
{
	if (service->backend_port)
		return port == service->backend_port;
	for (size_t i = 0; i < service->port_count; i++)
		if (port >= service->ports[i].first && port <= service->ports[i].last)
			return true;
	return false;
}

static void make_group_key(const struct config_service *service, struct group_key *key)
{
	struct check_method *method = &key->method;

	memset(key, 0, sizeof(*key));
	memcpy(&method->health, &service->health, sizeof(service->health));
	if (service->health.type == CHECK_PING)
		method->health.port = 0;
	else
		method->usual_port = config_check_port(service, &(struct config_backend){ 0 });
	method->proxy_protocol = service->proxy_protocol;
	method->usual_port_serves =
		service->proxy_protocol && sends_flows_to(service, method->usual_port);
	if (service->health.via != VIA_FORWARD)
		return;
	method->forward = service->forward;
	method->gue_port = forward_mode(service->forward)->over_udp ? service->gue_port : 0;
	if (probes_service_addresses(service))
		key->addresses_digest = XXH3_64bits(
			service->addresses, service->address_count * sizeof(struct address));
}

static struct check_group *want_group(struct checklist *checklist,
				      const struct config_service *service)
{
	size_t size = service->address_count * sizeof(struct address);
	struct check_group *group;
	struct group_key key;

	make_group_key(service, &key);
	group = item_set_obtain(&checklist->groups, &key, sizeof(*group));
	if (!group)
		return NULL;
	group->wanted = true;
	if (!probes_service_addresses(service) || group->addresses)
		return group;
	group->addresses = malloc(size);
	if (!group->addresses)
		return NULL;
	memcpy(group->addresses, service->addresses, size);
	group->address_count = service->address_count;
	return group;
}

static struct check_key make_check_key(struct check_group *group,
				       const struct config_backend *backend)
{
	const struct check_method *method = &group->key.method;
	struct check_key key = { .group = group, .backend = config_backend_endpoint(backend) };

	key.has_mac = backend->has_mac && method->health.via == VIA_FORWARD &&
		      forward_mode(method->forward)->same_link;
	if (key.has_mac)
		memcpy(key.mac, backend->mac, sizeof(key.mac));
	return key;
}

/* An edit must not take a live backend out at its first lost probe, nor let a dead one in. */
static void inherit_verdict(const struct checklist *checklist,
			    const struct checklist_service *earlier,
			    const struct config_backend *backend, struct check *check)
{
	const struct check *before;
	struct check_key key;

	if (!earlier || !earlier->group)
		return;
	key = make_check_key(earlier->group, backend);
	before = item_set_find(&checklist->checks, &key);
	if (!before || before == check || before->verdict.health == HEALTH_UNKNOWN)
		return;
	check->verdict.health = before->verdict.health;
	check->verdict.since = before->verdict.since;
	check->verdict.proven = before->verdict.health == HEALTH_UP;
	check->evidence.down_at = before->evidence.down_at;
	check->evidence.blamed_at = before->evidence.blamed_at;
	verdict_set_reason(&check->verdict, before->verdict.reason);
}

static int want_checks(struct checklist *checklist, const struct config_service *service,
		       size_t index, struct checklist_service *entry, struct scheduler *scheduler)
{
	const struct checklist_service *earlier =
		item_set_find(&checklist->services, service->name);

	entry->group = want_group(checklist, service);
	entry->members = calloc(service->backend_count + 1, sizeof(*entry->members));
	if (!entry->group || !entry->members)
		return -ENOMEM;
	entry->on_down = service->on_down;
	entry->has_nobody = earlier && earlier->has_nobody;
	entry->recovered_at = earlier ? earlier->recovered_at : 0;
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		struct check_key key = make_check_key(entry->group, backend);
		struct check *check = item_set_obtain(&checklist->checks, &key, sizeof(*check));

		if (!check)
			return -ENOMEM;
		if (!check->followed && !check->wanted) {
			check->service_index = index;
			if (scheduler_add(scheduler, check))
				return -ENOMEM;
			check->verdict.health = HEALTH_UNKNOWN;
			inherit_verdict(checklist, earlier, backend, check);
		}
		check->wanted = true;
		entry->members[entry->member_count++] = (struct checklist_member){
			.check = check,
			.takes_flows = backend->weight && !backend->drain && !backend->guest
		};
	}
	return 0;
}

/* `accepted` says whether what is wanted stays, or what was followed. */
static bool settle_check(void *item, void *accepted)
{
	struct check *check = item;
	bool stays = *(bool *)accepted ? check->wanted : check->followed;

	check->followed = true;
	check->wanted = false;
	check->service_count = 0;
	if (!stays)
		free_check(check);
	return stays;
}

static bool settle_group(void *item, void *accepted)
{
	struct check_group *group = item;
	bool stays = *(bool *)accepted ? group->wanted : group->followed;

	group->followed = true;
	group->wanted = false;
	if (!stays)
		free_group(group);
	return stays;
}

static void count_services(const struct checklist *checklist)
{
	for (size_t s = 0; s < checklist->services.count; s++) {
		const struct checklist_service *service = checklist->services.items[s];

		for (size_t b = 0; b < service->member_count; b++) {
			struct check *check = service->members[b].check;

			if (check->service_count++)
				continue;
			check->service = service->name;
			check->service_index = s;
		}
	}
}

int checklist_follow(struct checklist *checklist, const struct config *config,
		     struct scheduler *scheduler)
{
	struct item_set services = { .key_size = checklist->services.key_size };
	bool accepted = true;

	for (size_t i = 0; accepted && i < config->service_count; i++) {
		const struct config_service *service = &config->services[i];
		struct checklist_service *entry =
			item_set_obtain(&services, service->name, sizeof(*entry));

		accepted = entry && (service->health.type == CHECK_NONE ||
				     !want_checks(checklist, service, i, entry, scheduler));
	}
	item_set_retain(&checklist->checks, settle_check, &accepted);
	item_set_retain(&checklist->groups, settle_group, &accepted);
	item_set_clear(accepted ? &checklist->services : &services, free_service);
	if (accepted)
		checklist->services = services;
	count_services(checklist);
	checklist->generation++;
	return accepted ? 0 : -ENOMEM;
}

void checklist_verdict(const struct checklist *checklist, size_t service, size_t backend,
		       struct health_verdict *out)
{
	struct checklist_service *entry = checklist->services.items[service];
	const struct check *check;

	*out = (struct health_verdict){ .health = HEALTH_UP, .reason = "" };
	if (!entry->group)
		return;
	/* A new verdict must never be acted on with the others' flows judged as before it. */
	if (entry->reviewed != checklist->generation)
		open_flows_review(entry, clock_now_ms());
	entry->reviewed = checklist->generation;
	check = entry->members[backend].check;
	*out = (struct health_verdict){ .health = check->verdict.health,
					.reason = check->verdict.reason ?: "",
					.since = check->verdict.since,
					.open_flows = entry->members[backend].open_flows };
}
