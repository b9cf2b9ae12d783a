/* The addresses and ports that fullnat sends from. Its connections have no sockets, so the host
 * does not know their ports, and they must keep clear of those that it gives out itself. */
#include <ifaddrs.h>
#include <string.h>

#include "dataplane/nat/state.h"
#include "lib/host_ports.h"
#include "lib/socket_address.h"

enum {
	FIRST_PORT = 1024,   /* backends may trust the ones below */
	PROBE_PORTS = 61000, /* health checks with `via: forward` send from here up */
	FEW_PORTS = 1024,
};

/* Takes this peer's share of the ports from `first` to before `end`, if it is among the largest. */
static void offer_range(struct lb_nat_pool *pool, uint32_t first, uint32_t end, uint32_t share)
{
	struct lb_nat_range *least = pool->ranges;
	uint32_t step = pool->port_step, count;

	first += (share + step - first % step) % step;
	count = first < end ? (end - first + step - 1) / step : 0;
	for (size_t i = 1; i < LB_NAT_RANGES; i++)
		if (pool->ranges[i].count < least->count)
			least = &pool->ranges[i];
	if (count <= least->count)
		return;
	pool->port_count += count - least->count;
	*least = (struct lb_nat_range){ first, count };
}

static void take_ports(struct lb_nat_pool *pool, const bool usable[PORTS], uint32_t end,
		       const struct nat_sharing *sharing)
{
	pool->port_count = 0;
	pool->port_step = sharing->count ?: 1;
	memset(pool->ranges, 0, sizeof(pool->ranges));
	for (struct port_run run = { .end = FIRST_PORT }; port_run_next(&run, usable, end);)
		offer_range(pool, run.first, run.end, sharing->index);
}

static bool has_few_ports(const struct lb_nat_pool *pool)
{
	return pool->port_count * pool->port_step < FEW_PORTS;
}

static void take_spare_ports(struct lb_nat_pool *pool, const bool spare[PORTS],
			     const struct nat_sharing *sharing)
{
	take_ports(pool, spare, PROBE_PORTS, sharing);
	if (has_few_ports(pool))
		take_ports(pool, spare, PORTS, sharing);
}

uint32_t nat_ports_of_host(void)
{
	struct lb_nat_pool pool;
	bool spare[PORTS];

	host_ports_spare(spare);
	take_spare_ports(&pool, spare, &(struct nat_sharing){ 0 });
	return pool.port_count;
}

static bool is_source(const struct lb_nat_pool *pool, int family, const struct sockaddr *own)
{
	struct address address = address_from_socket(own);

	for (uint32_t i = 0; address.family == family && i < pool->source_count; i++)
		if (!memcmp(pool->sources[i], address.bytes, sizeof(address.bytes)))
			return true;
	return false;
}

static bool host_holds_a_source(const struct lb_nat_pool *pool, int family)
{
	struct ifaddrs *list;
	bool holds = false;

	if (!pool->source_count || getifaddrs(&list))
		return true;
	for (const struct ifaddrs *item = list; item; item = item->ifa_next)
		holds |= is_source(pool, family, item->ifa_addr);
	freeifaddrs(list);
	return holds;
}

/* An address that the host lacks today may come to it tomorrow, so the host's own ports are taken
 * even there only when there are next to no others. */
void nat_pools_set_ports(struct lb_nat_pool pools[NAT_POOLS], const struct nat_sharing *sharing)
{
	bool spare[PORTS], all[PORTS];

	host_ports_spare(spare);
	memset(all, true, sizeof(all));
	for (int kind = NAT_POOL_IP4; kind <= NAT_POOL_IP6; kind++) {
		struct lb_nat_pool *pool = &pools[kind];

		take_spare_ports(pool, spare, sharing);
		if (has_few_ports(pool) &&
		    !host_holds_a_source(pool, kind == NAT_POOL_IP4 ? AF_INET : AF_INET6))
			take_ports(pool, all, PROBE_PORTS, sharing);
	}
	take_ports(&pools[NAT_POOL_CLIENTS], all, USUAL_HOST_FIRST, sharing);
}

_Static_assert((int)CONFIG_MAX_NAT_SOURCES <= (int)LB_NAT_SOURCES, "all fit one pool");

void nat_pools_from(struct lb_nat_pool pools[NAT_POOLS], const struct config *config)
{
	memset(pools, 0, NAT_POOLS * sizeof(*pools));
	for (size_t i = 0; i < config->nat_source_count; i++) {
		const struct address *source = &config->nat_sources[i];
		struct lb_nat_pool *pool =
			&pools[source->family == AF_INET ? NAT_POOL_IP4 : NAT_POOL_IP6];

		memcpy(pool->sources[pool->source_count++], source->bytes, sizeof(source->bytes));
	}
}
