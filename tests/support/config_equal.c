#include "support/config_equal.h"

#include <string.h>

static bool same_bytes(const void *a, const void *b, size_t size)
{
	return !memcmp(a, b, size);
}

static bool prefixes_equal(const struct prefix_list *a, const struct prefix_list *b)
{
	if (!a || !b)
		return a == b;
	return a->count == b->count && same_bytes(a->items, b->items, a->count * sizeof(*a->items));
}

/* Gives `flat` the pointers of `list` if they lead to the same prefixes. */
static void flatten_list(struct config_list *flat, const struct config_list *list)
{
	if (prefixes_equal(flat->prefixes, list->prefixes))
		flat->prefixes = list->prefixes;
	if (prefixes_equal(flat->listed, list->listed))
		flat->listed = list->listed;
}

static bool service_equal(const struct config_service *a, const struct config_service *b)
{
	struct config_service flat;

	memcpy(&flat, b, sizeof(flat));
	flatten_list(&flat.allow, &a->allow);
	flatten_list(&flat.deny, &a->deny);
	flat.addresses = a->addresses;
	flat.ports = a->ports;
	flat.backends = a->backends;
	return same_bytes(a, &flat, sizeof(flat)) &&
	       same_bytes(a->addresses, b->addresses, a->address_count * sizeof(*a->addresses)) &&
	       same_bytes(a->ports, b->ports, a->port_count * sizeof(*a->ports)) &&
	       same_bytes(a->backends, b->backends, a->backend_count * sizeof(*a->backends));
}

bool config_equal(const struct config *a, const struct config *b)
{
	struct config flat;

	memcpy(&flat, b, sizeof(flat));
	flatten_list(&flat.allow, &a->allow);
	flatten_list(&flat.deny, &a->deny);
	flat.services = a->services;
	if (!same_bytes(a, &flat, sizeof(flat)))
		return false;
	for (size_t i = 0; i < a->service_count; i++)
		if (!service_equal(&a->services[i], &b->services[i]))
			return false;
	return true;
}
