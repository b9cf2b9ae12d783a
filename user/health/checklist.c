/* A configuration is taken in two steps. The first marks what it wants and makes what is missing,
 * and can be undone; the second cannot fail. */
#include "health/checklist.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

_Static_assert(sizeof(struct check_key) == sizeof(void *) + sizeof(struct address) + 7,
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

	free(service->checks);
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

static void make_group_key(const struct config_service *service, struct group_key *key)
{
	memset(key, 0, sizeof(*key));
	memcpy(&key->method.health, &service->health, sizeof(service->health));
	if (service->health.type == CHECK_PING)
		key->method.health.port = 0;
	if (service->health.via != VIA_FORWARD)
		return;
	key->method.forward = service->forward;
	key->method.gue_port = forward_mode(service->forward)->over_udp ? service->gue_port : 0;
	key->addresses_digest =
		XXH3_64bits(service->addresses, service->address_count * sizeof(struct address));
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
	if (service->health.via != VIA_FORWARD || group->addresses)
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
	struct check_key key = { .group = group, .backend = backend->address };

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
	verdict_set_reason(&check->verdict, before->verdict.reason);
}

static int want_checks(struct checklist *checklist, const struct config_service *service,
		       struct checklist_service *entry, struct scheduler *scheduler)
{
	const struct checklist_service *earlier =
		item_set_find(&checklist->services, service->name);

	entry->group = want_group(checklist, service);
	entry->checks = calloc(service->backend_count + 1, sizeof(*entry->checks));
	if (!entry->group || !entry->checks)
		return -ENOMEM;
	for (size_t i = 0; i < service->backend_count; i++) {
		struct check_key key = make_check_key(entry->group, &service->backends[i]);
		struct check *check = item_set_obtain(&checklist->checks, &key, sizeof(*check));

		if (!check)
			return -ENOMEM;
		if (!check->followed && !check->wanted) {
			if (scheduler_add(scheduler, check))
				return -ENOMEM;
			check->verdict.health = HEALTH_UNKNOWN;
			inherit_verdict(checklist, earlier, &service->backends[i], check);
		}
		check->wanted = true;
		entry->checks[entry->backend_count++] = check;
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

		for (size_t b = 0; b < service->backend_count; b++)
			if (!service->checks[b]->service_count++)
				service->checks[b]->service = service->name;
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
				     !want_checks(checklist, service, entry, scheduler));
	}
	item_set_retain(&checklist->checks, settle_check, &accepted);
	item_set_retain(&checklist->groups, settle_group, &accepted);
	item_set_clear(accepted ? &checklist->services : &services, free_service);
	if (accepted)
		checklist->services = services;
	count_services(checklist);
	return accepted ? 0 : -ENOMEM;
}

void checklist_verdict(const struct checklist *checklist, size_t service, size_t backend,
		       struct health_verdict *out)
{
	const struct checklist_service *entry = checklist->services.items[service];
	const struct verdict *verdict;

	*out = (struct health_verdict){ .health = HEALTH_UP, .reason = "" };
	if (!entry->group)
		return;
	verdict = &entry->checks[backend]->verdict;
	*out = (struct health_verdict){ verdict->health, verdict->reason ?: "", verdict->since };
}
