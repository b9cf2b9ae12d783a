#include "net/sources.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct service_address {
	struct address address;
	bool direct_return; /* so backends hold it too */
};

void sources_init(struct sources *sources)
{
	*sources = (struct sources){
		.held.key_size = offsetof(struct host_address, prefix_length),
		.services.key_size = sizeof(struct address),
	};
}

void sources_free(struct sources *sources)
{
	item_set_clear(&sources->held, free);
	item_set_clear(&sources->services, free);
	free(sources->choices);
}

static struct host_address parse_address(const struct nlmsghdr *message)
{
	const struct ifaddrmsg *header = mnl_nlmsg_get_payload(message);
	const struct nlattr *own = netlink_find(message, sizeof(*header), IFA_LOCAL)
					   ?: netlink_find(message, sizeof(*header), IFA_ADDRESS);
	uint8_t flags = header->ifa_flags;

	return (struct host_address){
		.ifindex = header->ifa_index,
		.address = netlink_address(own, header->ifa_family),
		.prefix_length = header->ifa_prefixlen,
		.global = header->ifa_scope < RT_SCOPE_LINK,
		.usable = !(flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)),
		.deprecated = flags & (IFA_F_DEPRECATED | IFA_F_TEMPORARY),
		.present = message->nlmsg_type == RTM_NEWADDR,
	};
}

int sources_note(struct sources *sources, const struct nlmsghdr *message)
{
	struct host_address fresh = parse_address(message), *address;

	if (fresh.address.family != AF_INET && fresh.address.family != AF_INET6)
		return 0;
	address = item_set_obtain(&sources->held, &fresh, sizeof(fresh));
	if (!address)
		return -ENOMEM;
	*address = fresh;
	sources->unsettled = true;
	return 0;
}

static int note_listed(const struct nlmsghdr *message, void *sources)
{
	if (!sources_note(sources, message))
		return MNL_CB_OK;
	errno = ENOMEM;
	return MNL_CB_ERROR;
}

int sources_read(struct sources *sources, struct mnl_socket *socket)
{
	struct ifaddrmsg all = { 0 };
	struct netlink_request request;
	struct sources fresh;
	int result;

	sources_init(&fresh);
	result = netlink_ask(socket,
			     netlink_start(&request, RTM_GETADDR, NLM_F_DUMP, &all, sizeof(all)),
			     note_listed, &fresh);
	item_set_clear(result ? &fresh.held : &sources->held, free);
	if (!result)
		sources->held = fresh.held;
	sources->unsettled = true;
	return result;
}

static bool add_service(struct item_set *set, const struct config_service *service)
{
	for (size_t i = 0; i < service->address_count; i++) {
		struct service_address *entry =
			item_set_obtain(set, &service->addresses[i], sizeof(*entry));

		if (!entry)
			return false;
		entry->direct_return |= !forward_mode(service->forward)->translates_destination;
	}
	return true;
}

/* Among peers `nat_source` moves from host to host, as a NAT service's address does. */
static bool add_services(struct item_set *set, const struct config *config)
{
	for (size_t i = 0; i < config->service_count; i++)
		if (!add_service(set, &config->services[i]))
			return false;
	for (size_t i = 0; config->sync.peer_count && i < config->nat_source_count; i++)
		if (!item_set_obtain(set, &config->nat_sources[i], sizeof(struct service_address)))
			return false;
	return true;
}

static bool same_services(const struct item_set *a, const struct item_set *b)
{
	for (size_t i = 0; a->count == b->count && i < a->count; i++)
		if (memcmp(a->items[i], b->items[i], sizeof(struct service_address)))
			return false;
	return a->count == b->count;
}

int sources_follow(struct sources *sources, const struct config *config)
{
	struct item_set fresh = { .key_size = sizeof(struct address) };
	bool changed;

	if (!add_services(&fresh, config)) {
		item_set_clear(&fresh, free);
		return -ENOMEM;
	}
	changed = !same_services(&fresh, &sources->services);
	item_set_clear(&sources->services, free);
	sources->services = fresh;
	sources->unsettled |= changed;
	return changed;
}

static bool keep_present(void *item, void *context)
{
	const struct host_address *address = item;

	(void)context;
	if (address->present)
		return true;
	free(item);
	return false;
}

/* Without memory the earlier choices stay, and the next call tries again. */
void sources_settle(struct sources *sources)
{
	struct host_address *choices;

	if (!sources->unsettled)
		return;
	item_set_retain(&sources->held, keep_present, NULL);
	choices = calloc(sources->held.count + 1, sizeof(*choices));
	if (!choices)
		return;
	free(sources->choices);
	sources->choices = choices;
	sources->choice_count = 0;
	sources->holds_service = false;
	for (size_t i = 0; i < sources->held.count; i++) {
		const struct host_address *one = sources->held.items[i];

		if (sources_is_service(sources, &one->address))
			sources->holds_service = true;
		else if (one->global && one->usable)
			choices[sources->choice_count++] = *one;
	}
	sources->unsettled = false;
}

bool sources_is_service(const struct sources *sources, const struct address *address)
{
	return item_set_find(&sources->services, address);
}

/* Zero for an address that cannot be used. Those on lo come last, as backends often hold them. */
static int merit(const struct host_address *choice, const struct item_set *devices,
		 const struct route_exit *way)
{
	const struct device *device = devices_find(devices, choice->ifindex);
	struct prefix subnet = prefix_of(&choice->address, choice->prefix_length);
	bool on_exit = choice->ifindex == way->ifindex;

	if (!device || !device->up ||
	    devices_vrf(devices, choice->ifindex) != devices_vrf(devices, way->ifindex))
		return 0;
	return 1 + 16 * on_exit + 8 * prefix_contains(&subnet, &way->address) +
	       4 * device->running + 2 * !choice->deprecated + !device->loopback;
}

/* Of equals the lowest wins, so that the choice does not depend on the order of notices. */
static const struct host_address *choose(const struct sources *sources,
					 const struct item_set *devices,
					 const struct route_exit *way, int family)
{
	const struct host_address *best = NULL;
	int most = 0;

	for (size_t i = 0; i < sources->choice_count; i++) {
		const struct host_address *one = &sources->choices[i];
		int points = one->address.family == family ? merit(one, devices, way) : 0;

		if (points > most || (best && points == most &&
				      address_compare(&one->address, &best->address) < 0)) {
			best = one;
			most = points;
		}
	}
	return best;
}

struct address sources_best(const struct sources *sources, const struct item_set *devices,
			    const struct route_exit *way, int family)
{
	const struct host_address *best = choose(sources, devices, way, family);

	return best ? best->address : (struct address){ 0 };
}

struct address sources_for_route(const struct sources *sources, const struct item_set *devices,
				 const struct route *route)
{
	const struct service_address *service = item_set_find(&sources->services, &route->source);
	const struct host_address *best =
		service ? choose(sources, devices, &route->exits[0], route->source.family) : NULL;

	/* Backends can answer a NAT service's address, and perhaps no other device's. */
	if (best && (service->direct_return || best->ifindex == route->exits[0].ifindex))
		return best->address;
	return route->source;
}
