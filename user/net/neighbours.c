/* An entry is verified by putting it in the PROBE state: the kernel then asks the known MAC by
 * unicast, and goes on using it. If that fails it is asked for by broadcast, and only when that
 * fails too is the old MAC given up. Entries that someone else maintains are only read, and nothing
 * is left behind that the kernel would not expire. */
#include "net/neighbours.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "net/devices.h"

enum {
	STATES_FIXED = NUD_PERMANENT | NUD_NOARP,
	STATES_WITH_MAC = STATES_FIXED | NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE,
};

struct entry {
	uint16_t state;
	bool foreign; /* static, or kept by another program; a write would take that from it */
	bool has_mac;
	uint8_t mac[6];
};

static int parse_entry(const struct nlmsghdr *message, void *out)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(message);
	struct entry *entry = out;

	entry->state = header->ndm_state;
	entry->foreign = header->ndm_state & STATES_FIXED || header->ndm_flags & NTF_EXT_LEARNED ||
			 netlink_u32(netlink_find(message, sizeof(*header), NDA_FLAGS_EXT));
	entry->has_mac =
		header->ndm_state & STATES_WITH_MAC &&
		netlink_copy(netlink_find(message, sizeof(*header), NDA_LLADDR), entry->mac, 6);
	return MNL_CB_OK;
}

static struct nlmsghdr *start_about(struct netlink_request *request, uint16_t type, uint16_t flags,
				    struct ndmsg header, const struct route_exit *key)
{
	struct nlmsghdr *message;

	header.ndm_family = key->address.family;
	header.ndm_ifindex = key->ifindex;
	message = netlink_start(request, type, flags, &header, sizeof(header));
	mnl_attr_put(message, NDA_DST, address_size(&key->address), key->address.bytes);
	return message;
}

static int parse_port(const struct nlmsghdr *message, void *port)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(message);

	*(uint32_t *)port = header->ndm_ifindex;
	return MNL_CB_OK;
}

static uint32_t find_port(const struct neighbours *all, const struct neighbour *neighbour,
			  const uint8_t mac[6])
{
	uint32_t bridge = devices_bridge_below(all->devices, neighbour->key.ifindex), port = 0;
	struct ndmsg header = { .ndm_family = AF_BRIDGE };
	struct netlink_request request;
	struct nlmsghdr *message;

	if (!bridge)
		return 0;
	message = netlink_start(&request, RTM_GETNEIGH, 0, &header, sizeof(header));
	mnl_attr_put(message, NDA_LLADDR, 6, mac);
	mnl_attr_put_u32(message, NDA_MASTER, bridge);
	if (netlink_is_failure(netlink_ask(all->socket, message, parse_port, &port)))
		return neighbour->port;
	return port == bridge ? 0 : port;
}

static void report_change(struct neighbours *all, const struct neighbour *neighbour)
{
	all->changed |= !neighbour->unreported;
}

static void learn(struct neighbours *all, struct neighbour *neighbour, const uint8_t mac[6])
{
	uint32_t port = find_port(all, neighbour, mac);

	if (!neighbour->known || neighbour->doubted || port != neighbour->port ||
	    memcmp(neighbour->mac, mac, 6))
		report_change(all, neighbour);
	memcpy(neighbour->mac, mac, 6);
	neighbour->port = port;
	neighbour->known = true;
	neighbour->doubted = false;
}

static int prompt_kernel(struct neighbours *all, const struct neighbour *neighbour, bool has_mac)
{
	struct ndmsg confirm = { .ndm_state = NUD_PROBE }, search = { .ndm_flags = NTF_USE };
	struct netlink_request request;
	int result;

	/* Each refused entry costs the kernel a pass over its whole table. */
	if (all->table_full && !has_mac)
		return -ENOBUFS;
	result = netlink_ask(all->socket,
			     start_about(&request, RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_ACK,
					 has_mac ? confirm : search, &neighbour->key),
			     NULL, NULL);
	all->table_full |= result == -ENOBUFS;
	return result;
}

void neighbours_verify(struct neighbours *all, struct neighbour *neighbour)
{
	struct netlink_request request;
	struct entry entry = { 0 };

	netlink_ask(all->socket,
		    start_about(&request, RTM_GETNEIGH, 0, (struct ndmsg){ 0 }, &neighbour->key),
		    parse_entry, &entry);
	if (entry.has_mac)
		learn(all, neighbour, entry.mac);
	neighbour->asked = true;
	neighbour->error = 0;
	if (!entry.foreign && !(entry.state & (NUD_PROBE | NUD_INCOMPLETE)))
		neighbour->error = prompt_kernel(all, neighbour, entry.has_mac);
}

static void note_failure(struct neighbours *all, struct neighbour *neighbour)
{
	const struct device *device = devices_find(all->devices, neighbour->key.ifindex);

	/* Silence on a dead link says nothing against the MAC, which is wanted when it returns. */
	if (device && devices_without_link(all->devices, device))
		return;
	if (neighbour->known)
		report_change(all, neighbour);
	neighbour->known &= !neighbour->doubted;
	neighbour->doubted = true;
	neighbours_verify(all, neighbour);
}

void neighbours_note(struct neighbours *all, const struct nlmsghdr *message)
{
	const struct ndmsg *header = mnl_nlmsg_get_payload(message);
	struct route_exit key = {
		.ifindex = header->ndm_ifindex,
		.address = netlink_address(netlink_find(message, sizeof(*header), NDA_DST),
					   header->ndm_family),
	};
	struct neighbour *neighbour = item_set_find(&all->set, &key);
	struct entry entry;

	if (!neighbour || header->ndm_flags & NTF_PROXY)
		return;
	parse_entry(message, &entry);
	if (entry.has_mac)
		learn(all, neighbour, entry.mac);
	else if (entry.state & NUD_FAILED)
		note_failure(all, neighbour);
}

struct neighbour *neighbours_acquire(struct neighbours *all, const struct route_exit *key)
{
	struct neighbour *neighbour = item_set_obtain(&all->set, key, sizeof(*neighbour));

	if (neighbour)
		neighbour->users++;
	return neighbour;
}

static bool keep_used(void *item, void *context)
{
	const struct neighbour *neighbour = item;

	(void)context;
	if (neighbour->users)
		return true;
	free(item);
	return false;
}

void neighbours_sweep(struct neighbours *all)
{
	item_set_retain(&all->set, keep_used, NULL);
}
