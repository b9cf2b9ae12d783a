/* Each search starts after the previous match, so a file in much the same order takes linear time.
 */
#include "replay/tally.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Items are compared by the `key_size` bytes that they start with. */
struct list {
	char *items;
	size_t item_size, key_size;
	size_t known, *count, next;
};

/* Returns the items, with room for `more`, or NULL. */
static void *make_room(struct list *list, size_t more, size_t **places)
{
	free(*places);
	*places = calloc(more + 1, sizeof(**places));
	list->known = *list->count;
	list->items =
		*places ? reallocarray(list->items, list->known + more + 1, list->item_size) : NULL;
	return list->items;
}

static size_t find_or_add(struct list *list, const void *key)
{
	char *item;

	for (size_t tried = 0; tried < list->known; tried++) {
		size_t at = list->next++ % list->known;

		if (!memcmp(list->items + at * list->item_size, key, list->key_size))
			return at;
	}
	item = memset(list->items + *list->count * list->item_size, 0, list->item_size);
	memcpy(item, key, list->key_size);
	return (*list->count)++;
}

static int follow_backends(struct tally_service *service, const struct config_service *config)
{
	struct list list = { .items = (char *)service->backends,
			     .item_size = sizeof(*service->backends),
			     .key_size = sizeof(struct endpoint),
			     .count = &service->backend_count };
	struct tally_backend *backends = make_room(&list, config->backend_count, &service->places);

	if (!backends)
		return -ENOMEM;
	service->backends = backends;
	for (size_t i = 0; i < config->backend_count; i++) {
		struct endpoint endpoint = config_backend_endpoint(&config->backends[i]);

		service->places[i] = find_or_add(&list, &endpoint);
	}
	return 0;
}

int tally_follow(struct tally *tally, const struct config *config)
{
	struct list list = { .items = (char *)tally->services,
			     .item_size = sizeof(*tally->services),
			     .key_size = CONFIG_NAME_SIZE,
			     .count = &tally->service_count };
	struct tally_service *services = make_room(&list, config->service_count, &tally->places);

	if (!services)
		return -ENOMEM;
	tally->services = services;
	for (size_t i = 0; i < config->service_count; i++) {
		tally->places[i] = find_or_add(&list, config->services[i].name);
		if (follow_backends(tally_service(tally, i), &config->services[i]))
			return -ENOMEM;
	}
	return 0;
}

struct tally_service *tally_service(const struct tally *tally, size_t index)
{
	return &tally->services[tally->places[index]];
}

struct tally_backend *tally_backend(const struct tally_service *service, size_t index)
{
	return &service->backends[service->places[index]];
}

void tally_release(struct tally *tally)
{
	for (size_t i = 0; i < tally->service_count; i++) {
		free(tally->services[i].places);
		free(tally->services[i].backends);
	}
	free(tally->places);
	free(tally->services);
}
