#include "cases.h"

#include <string.h>

#define ALWAYS "tracking: always"
#define MILLION 1000000
#define TCP(flows) .traffic = { TRAFFIC_TCP, flows, 1 }
#define FLOOD(kind) .traffic = { kind, 0, 1 }

/* Neighbours with the same traffic share one Katran, which is slow to set up. */
const struct bench_case bench_cases[] = {
	{ "TCP, 1 flow", TCP(1), 2, 3 },
	{ "TCP, 10,000 flows", TCP(10000), 4, 6, .two_cpus = true },
	{ "l2", TCP(10000), .keys = "forward: l2" },
	{ "GUE", TCP(10000), .keys = "forward: gue" },
	{ "GUE with second chance", TCP(10000), 3, 5, "forward: gue, second_chance: true" },
	{ "One VLAN tag", { TRAFFIC_TCP, 10000, 1, .tagged = true }, 3.5, 6 },
	{ "Not selected by a running trace", TCP(10000), 3.5, 6, .traced = true },
	{ "Allowed, among 100,000 prefixes", TCP(10000), 2, 4, .list = "allow" },
	{ "Denied, among 100,000 prefixes", TCP(10000), 2, 4, .list = "deny" },
	{ "IPv6", { TRAFFIC_TCP, 10000, 1, .ipv6 = true } },
	{ "IPv6 in GUE", { TRAFFIC_TCP, 10000, 1, .ipv6 = true }, .keys = "forward: gue" },
	{ "100 services, the same backends", { TRAFFIC_TCP, 10000, 100 }, 2.5, 5 },
	{ "100 services, own backends", { TRAFFIC_TCP, 10000, 100 }, 2.5, 5, .own_backends = true },
	{ "TCP, 1,000,000 flows", TCP(MILLION), 10, 20 },
	{ "1,000,000 flows, 10 just joined", TCP(MILLION), 6, 12, .joined = 10 },
	{ "1,000,000 flows, " ALWAYS, TCP(MILLION), 2.4, 4, ALWAYS, .two_cpus = true },
	{ "UDP, 10,000 flows", { TRAFFIC_UDP, 10000, 1 }, 2.5, 4 },
	{ "QUIC by id", { TRAFFIC_QUIC_BY_ID, 10000, 1 }, 3, 6 },
	{ "QUIC by hash", { TRAFFIC_QUIC_BY_HASH, 10000, 1 }, 3, 6 },
	{ "One-datagram UDP flows", FLOOD(TRAFFIC_UDP), 2, 6, .two_cpus = true },
	{ "SYN flood", FLOOD(TRAFFIC_SYN), 2.5, 4 },
	{ "SYN flood, 10 just joined", FLOOD(TRAFFIC_SYN), 3, 5, .joined = 10 },
	{ "SYN flood, with a rate limit", FLOOD(TRAFFIC_SYN),
	  .keys = "rate_limit: {new_flows: 1000}" },
	{ "SYN flood, " ALWAYS, FLOOD(TRAFFIC_SYN), 2.5, 5, ALWAYS, .two_cpus = true },
	{ "Bare ACKs of new flows, " ALWAYS, FLOOD(TRAFFIC_TCP), 2, 5, ALWAYS, .two_cpus = true },
	{ "Short connections", FLOOD(TRAFFIC_MIXED) },
	{ "Short connections, 10 just joined", FLOOD(TRAFFIC_MIXED), .joined = 10 },
	{ "Short connections, " ALWAYS, FLOOD(TRAFFIC_MIXED), .keys = ALWAYS, .two_cpus = true },
};
const size_t bench_case_count = sizeof(bench_cases) / sizeof(*bench_cases);

struct lane case_lane(const char *name, int program, const struct bench_case *bench)
{
	bool drops = bench->list && !strcmp(bench->list, "deny");
	struct lane lane = lane_open(name, program, &bench->traffic,
				     !drops && !(bench->keys && strstr(bench->keys, "l2")));

	lane.drops = drops;
	return lane;
}
