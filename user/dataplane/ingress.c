#include "dataplane/ingress.h"

#include <stdlib.h>
#include <string.h>

static uint64_t word_of(const struct ingress_mac *mac)
{
	uint64_t bytes = 0;

	memcpy(&bytes, mac->mac, sizeof(mac->mac));
	return lb_mac_word(bytes);
}

static int by_key(const void *first, const void *second)
{
	const struct lb_pair *a = first, *b = second;

	return (a->key > b->key) - (a->key < b->key);
}

void ingress_write(struct parts *parts, const struct dataplane_desired *desired)
{
	struct lb_pair pairs[2 * INGRESS_MAX_MACS];
	size_t count = 0;

	for (size_t i = 0; i < desired->mac_count && i < INGRESS_MAX_MACS; i++) {
		const struct ingress_mac *mac = &desired->macs[i];

		if (!i || mac->ifindex != mac[-1].ifindex)
			pairs[count++] =
				(struct lb_pair){ lb_mac_key(mac->ifindex, LB_ANY_MAC), 1, 0 };
		pairs[count++] = (struct lb_pair){ lb_mac_key(mac->ifindex, word_of(mac)), 1, 0 };
	}
	if (!count)
		return;
	qsort(pairs, count, sizeof(*pairs), by_key);
	parts->index.macs = parts_store(parts, pairs, count * sizeof(*pairs));
	parts->index.mac_count = count;
}

/* Devices that share an entry share its MACs too. An unused place matches no frame. */
static void enter(struct lb_ingress *ingress, const struct ingress_mac *mac)
{
	if (!ingress->ifindex) {
		*ingress = (struct lb_ingress){ .ifindex = mac->ifindex, .bond = mac->bond };
		for (size_t i = 0; i < LB_QUICK_MACS; i++)
			ingress->macs[i] = LB_ANY_MAC;
	}
	for (size_t i = 0; i < LB_QUICK_MACS; i++)
		if (ingress->macs[i] == LB_ANY_MAC) {
			ingress->macs[i] = word_of(mac);
			return;
		}
}

static uint64_t sole_mac(const struct dataplane_desired *desired)
{
	const struct ingress_mac *macs = desired->macs;

	for (size_t i = 1; i < desired->mac_count; i++)
		if (macs[i].ifindex != macs[i - 1].ifindex && word_of(&macs[i]) != word_of(macs))
			return LB_ANY_MAC;
	return desired->mac_count ? word_of(macs) : LB_ANY_MAC;
}

void ingress_publish(struct lb_header *header, const struct dataplane_desired *desired)
{
	struct lb_ingress wanted[LB_INGRESSES] = { 0 };

	for (size_t i = 0; i < desired->mac_count; i++)
		enter(&wanted[desired->macs[i].ifindex % LB_INGRESSES], &desired->macs[i]);
	for (size_t i = 0; i < LB_INGRESSES; i++)
		if (memcmp(&header->ingresses[i], &wanted[i], sizeof(*wanted)) != 0)
			header->ingresses[i] = wanted[i];
	header->sole_mac = sole_mac(desired);
}
