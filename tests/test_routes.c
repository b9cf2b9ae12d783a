/* Next hops, against the real kernel in the namespaces of two_hosts.h. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "net/routes.h"
#include "support/two_hosts.h"

#define BOTH "10.0.2.21, '2001:db8:2::21'"
/* A round comes to its first neighbour last, so one more makes the wait for these two short. */
#define BOTH_SOON BOTH ", 10.0.2.1"
#define DISTANT "10.0.3.21, '2001:db8:3::21'"

enum {
	V4,
	V6,
	MOST_BACKENDS = 64
};

static struct routes *routes;
static struct config *config;
/* As a daemon would hold them: read again only when `routes` announces a change. */
static struct next_hop hops[MOST_BACKENDS];
static int announcements;

static void read_hops(void *context)
{
	const struct config_service *service = &config->services[0];

	(void)context;
	announcements++;
	for (size_t i = 0; i < service->backend_count; i++)
		routes_next_hop(routes, config, service, &service->backends[i], &hops[i]);
}

static void follow(const char *settings, const char *forward, const char *backends)
{
	struct error err;
	char yaml[2048];

	snprintf(yaml, sizeof(yaml),
		 "%s\nservices: [{name: a, address: 192.0.2.10, port: 80, forward: %s, "
		 "backends: [%s]}]",
		 settings, forward, backends);
	config_free(config);
	config = two_hosts_config(yaml);
	if (!routes)
		assert_int_equal(routes_new(two_hosts_loop, read_hops, NULL, &routes, &err), 0);
	assert_int_equal(routes_follow(routes, config, &err), 0);
	read_hops(NULL);
}

static int tear_down(void **state)
{
	(void)state;
	routes_free(routes);
	config_free(config);
	routes = NULL;
	config = NULL;
	two_hosts_close();
	return 0;
}

static bool goes_to(int backend, const char *device, uint8_t mac_end)
{
	const uint8_t mac[6] = { 2, 0, 0, 0, 0, mac_end };

	return hops[backend].resolved && hops[backend].ifindex == if_nametoindex(device) &&
	       !memcmp(hops[backend].destination_mac, mac, 6);
}

static bool both_go_to(const char *device, uint8_t mac_end)
{
	return goes_to(V4, device, mac_end) && goes_to(V6, device, mac_end);
}

static bool comes_from(int backend, const char *source)
{
	return !strcmp(ADDRESS_TEXT(&hops[backend].source), source);
}

static bool lacks_hop(int backend, const char *phrase)
{
	const struct config_service *service = &config->services[0];
	const char *problem = ROUTES_PROBLEM(routes, service, &service->backends[backend]);

	return !hops[backend].resolved && problem && strstr(problem, phrase);
}

static void route_distant(const char *verb, const char *way4, const char *way6)
{
	two_hosts_run(NEAR, "ip route %s 10.0.3.0/24 %s; ip route %s 2001:db8:3::/64 %s", verb,
		      way4, verb, way6);
}

/* 10.0.4.0/24 and 2001:db8:4::/64: the near host is 11, and the far one 1 with a MAC in 41. */
static void number_second_link(const char *near, const char *far)
{
	two_hosts_run(FAR, "ip link set %s address 02:00:00:00:00:41", far);
	two_hosts_add_addresses(FAR, far, "10.0.4.1/24", "2001:db8:4::1/64");
	two_hosts_add_addresses(NEAR, near, "10.0.4.11/24", "2001:db8:4::11/64");
}

static void add_second_link(void)
{
	two_hosts_add_link("eth1");
	number_second_link("eth1", "eth1");
	two_hosts_run(FAR, "echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore");
}

static void hurry_neighbour_probes(void)
{
	two_hosts_run(NEAR,
		      "echo 200 | tee /proc/sys/net/ipv?/neigh/eth?/retrans_time_ms >/dev/null");
}

static void an_empty_neighbour_table_is_filled(void **state)
{
	(void)state;
	two_hosts_open();
	two_hosts_run(NEAR, "ip neigh flush all");
	follow("", "ipip", BOTH);
	AWAIT(both_go_to("eth0", 0x21));
	assert_true(comes_from(V4, "10.0.2.11") && comes_from(V6, "2001:db8:2::11"));
	for (int i = V4; i <= V6; i++) {
		assert_memory_equal(hops[i].source_mac, "\x02\0\0\0\0\x11", 6);
		assert_int_equal(hops[i].mtu, 1500);
		assert_int_equal(hops[i].tag_count, 0);
		assert_null(
			ROUTES_PROBLEM(routes, config->services, &config->services->backends[i]));
	}
}

static void a_mac_that_changes_in_silence_is_found_with_no_gap(void **state)
{
	(void)state;
	two_hosts_open();
	hurry_neighbour_probes();
	follow("", "l2", BOTH_SOON);
	AWAIT(both_go_to("eth0", 0x21));
	two_hosts_run(FAR, "ip link set eth0 address 02:00:00:00:00:99");
	AWAIT(!hops[V4].resolved || !hops[V6].resolved || both_go_to("eth0", 0x99));
	assert_true(both_go_to("eth0", 0x99));
}

static void a_neighbour_that_falls_silent_is_given_up_and_found_again(void **state)
{
	(void)state;
	two_hosts_open();
	hurry_neighbour_probes();
	follow("", "ipip", BOTH_SOON);
	AWAIT(both_go_to("eth0", 0x21));
	two_hosts_run(FAR, "ip address flush dev eth0 scope global");
	AWAIT(lacks_hop(V4, "10.0.2.21 does not answer ARP on eth0") &&
	      lacks_hop(V6, "does not answer neighbour discovery"));
	two_hosts_add_addresses(FAR, "eth0", "10.0.2.21/24", "2001:db8:2::21/64");
	AWAIT(both_go_to("eth0", 0x21));
}

static void rounds_leave_static_entries_alone_and_announce_nothing(void **state)
{
	(void)state;
	two_hosts_open();
	two_hosts_run(NEAR, "ip neigh replace 10.0.2.22 lladdr 02:00:00:00:00:77 dev eth0");
	follow("", "ipip", BOTH ", 10.0.2.22");
	AWAIT(both_go_to("eth0", 0x21));
	two_hosts_run(NEAR, "ip neigh flush dev eth0");
	two_hosts_spin(300);
	assert_true(both_go_to("eth0", 0x21));
	announcements = 0;
	two_hosts_run(NEAR, "ip route add 10.9.0.0/16 dev eth0");
	two_hosts_spin(700);
	assert_int_equal(announcements, 0);
	assert_true(goes_to(2, "eth0", 0x77));
	two_hosts_run(NEAR, "ip neigh show 10.0.2.22 | grep -q PERMANENT");
}

static void hops_follow_routes_between_devices(void **state)
{
	(void)state;
	two_hosts_open();
	add_second_link();
	follow("", "gue", DISTANT);
	assert_true(lacks_hop(V4, "no route to 10.0.3.21") && lacks_hop(V6, "no route"));
	route_distant("add", "via 10.0.2.21", "via 2001:db8:2::21");
	AWAIT(both_go_to("eth0", 0x21));
	route_distant("replace", "via 10.0.4.1", "via 2001:db8:4::1");
	AWAIT(both_go_to("eth1", 0x41));
	assert_true(comes_from(V4, "10.0.4.11") && comes_from(V6, "2001:db8:4::11"));
	two_hosts_run(NEAR, "ip link del eth1");
	AWAIT(lacks_hop(V4, "no route") && lacks_hop(V6, "no route"));
}

static void ipv6_gateways_and_nexthop_objects_serve_ipv4(void **state)
{
	(void)state;
	two_hosts_open();
	add_second_link();
	two_hosts_run(NEAR, "ip nexthop add id 1 via 2001:db8:2::21 dev eth0");
	route_distant("add", "nhid 1", "nhid 1");
	follow("", "ipip", DISTANT);
	AWAIT(both_go_to("eth0", 0x21));
	two_hosts_run(NEAR, "ip nexthop replace id 1 via 2001:db8:4::1 dev eth1");
	AWAIT(both_go_to("eth1", 0x41));
}

static void a_multipath_route_avoids_its_silent_gateways(void **state)
{
	(void)state;
	two_hosts_open();
	route_distant("add", "nexthop via 10.0.2.99 weight 250 nexthop via 10.0.2.21",
		      "nexthop via 2001:db8:2::99 weight 250 nexthop via 2001:db8:2::21");
	follow("", "ipip", DISTANT);
	AWAIT(both_go_to("eth0", 0x21));
}

static void the_source_in_the_file_is_used_and_selects_rules(void **state)
{
	(void)state;
	two_hosts_open();
	add_second_link();
	route_distant("add", "via 10.0.2.21", "via 2001:db8:2::21");
	route_distant("add", "via 10.0.4.1 table 7", "via 2001:db8:4::1 table 7");
	follow("source: [10.9.9.9, '2001:db8:9::9']", "ipip", DISTANT);
	AWAIT(both_go_to("eth0", 0x21));
	assert_true(comes_from(V4, "10.9.9.9") && comes_from(V6, "2001:db8:9::9"));
	follow("source: [10.0.4.11, '2001:db8:4::11']", "ipip", DISTANT);
	two_hosts_run(NEAR, "ip rule add from 10.0.4.11 table 7; "
			    "ip -6 rule add from 2001:db8:4::11 table 7");
	AWAIT(both_go_to("eth1", 0x41));
}

static bool both_have_mtu(uint32_t mtu)
{
	return hops[V4].mtu == mtu && hops[V6].mtu == mtu;
}

static void mtu_and_own_mac_stay_fresh(void **state)
{
	(void)state;
	two_hosts_open();
	route_distant("add", "via 10.0.2.21", "via 2001:db8:2::21");
	follow("", "ipip", DISTANT);
	two_hosts_run(NEAR, "ip link set eth0 mtu 9000 address 02:00:00:00:00:12");
	AWAIT(both_have_mtu(9000) && hops[V4].source_mac[5] == 0x12);
	route_distant("replace", "via 10.0.2.21 mtu 1400", "via 2001:db8:2::21 mtu 1400");
	AWAIT(both_have_mtu(1400));
	follow("mtu: 4000", "ipip", DISTANT);
	assert_true(both_have_mtu(4000));
	two_hosts_run(NEAR, "ip link set eth0 mtu 1500");
	AWAIT(both_have_mtu(1500));
}

static void each_obstacle_is_named(void **state)
{
	(void)state;
	two_hosts_open();
	two_hosts_add_link("eth1");
	two_hosts_run(NEAR,
		      "ip route add 10.0.3.0/24 via 10.0.2.21; ip route add blackhole 10.0.5.5;"
		      "ip route add 10.0.6.6 via 10.0.2.99; ip route add 10.0.8.8 dev eth1;"
		      "ip tuntap add tun0 mode tun; ip link set tun0 up;"
		      "ip route add 10.0.7.7 dev tun0");
	two_hosts_run(FAR, "ip link set eth1 down");
	follow("", "ipip", "10.0.2.11, 10.0.5.5, 10.0.6.6, 10.0.7.7, 10.0.8.8");
	assert_true(lacks_hop(0, "is an address of this host"));
	assert_true(lacks_hop(1, "no route to 10.0.5.5"));
	assert_true(lacks_hop(2, "the gateway 10.0.2.99 does not answer ARP"));
	assert_true(lacks_hop(3, "tun0, which is not Ethernet"));
	AWAIT(lacks_hop(4, "eth1 has no carrier"));

	follow("", "l2", "10.0.3.21, {address: 10.0.3.22, mac: '02:00:00:00:00:55'}");
	assert_true(lacks_hop(0, "l2 cannot cross the gateway 10.0.2.21"));
	assert_true(goes_to(1, "eth0", 0x55));

	two_hosts_run(NEAR, "ip -6 address flush dev eth0 scope global;"
			    "ip route add 2001:db8:3::/64 via fe80::1 dev eth0");
	follow("", "ipip", "'2001:db8:3::21'");
	assert_true(lacks_hop(0, "no IPv6 address for the tunnel"));
}

static void a_bridge_is_left_by_the_port_that_leads_to_the_backend(void **state)
{
	struct next_hop hop;

	(void)state;
	two_hosts_open();
	two_hosts_add_link("eth1");
	two_hosts_run(NEAR, "ip link add br0 address 02:00:00:00:00:b0 up type bridge "
			    "mcast_snooping 0; ip link set eth1 master br0");
	number_second_link("br0", "eth1");
	follow("", "ipip", "10.0.4.1, '2001:db8:4::1'");
	AWAIT(both_go_to("eth1", 0x41));
	assert_int_equal(hops[V4].source_mac[5], 0xb0);
	hop = hops[V4];
	assert_false(
		routes_leave_by(routes, config->services->backends, if_nametoindex("eth0"), &hop));
	assert_true(
		routes_leave_by(routes, config->services->backends, if_nametoindex("br0"), &hop));
	assert_int_equal(hop.ifindex, if_nametoindex("br0"));
}

static void vlan_devices_become_tags_on_the_device_below(void **state)
{
	const char *const outer =
		"ip link add link eth0 name outer up type vlan id 10 proto 802.1ad";
	const struct vlan_tag tags[2] = { { 0x88a8, 10 }, { 0x8100, 20 } };
	struct next_hop hop;

	(void)state;
	two_hosts_open();
	if (!two_hosts_try(NEAR, outer))
		skip();
	two_hosts_run(FAR, "%s", outer);
	for (int host = NEAR; host <= FAR; host++)
		two_hosts_run(host, "ip link add link outer name inner up type vlan id 20");
	number_second_link("inner", "inner");
	two_hosts_run(NEAR, "ip link add link inner name third up type vlan id 30;"
			    "ip route add 10.0.5.5 dev third");
	follow("", "ipip", "10.0.4.1, '2001:db8:4::1', 10.0.5.5");
	AWAIT(both_go_to("eth0", 0x41));
	assert_int_equal(hops[V6].tag_count, 2);
	assert_memory_equal(hops[V6].tags, tags, sizeof(tags));
	assert_true(lacks_hop(2, "more than two VLAN tags"));
	hop = hops[V4];
	assert_true(
		routes_leave_by(routes, config->services->backends, if_nametoindex("outer"), &hop));
	assert_int_equal(hop.tag_count, 1);
	assert_int_equal(hop.tags[0].id, 20);
}

static void a_macvlan_is_left_by_the_device_below_with_its_own_mac(void **state)
{
	(void)state;
	two_hosts_open();
	two_hosts_run(NEAR,
		      "ip link add upper link eth0 address 02:00:00:00:00:aa up type macvlan");
	number_second_link("upper", "eth0");
	follow("", "ipip", "10.0.4.1, '2001:db8:4::1'");
	AWAIT(both_go_to("eth0", 0x41));
	assert_int_equal(hops[V4].source_mac[5], 0xaa);
	assert_int_equal(hops[V4].tag_count, 0);
}

static const char *link_problem(char text[ROUTES_TEXT_SIZE])
{
	return routes_link_problem(routes, config->services->backends, text) ?: "";
}

static void a_lost_link_is_named_and_its_return_needs_no_answer(void **state)
{
	char text[ROUTES_TEXT_SIZE];
	int64_t lost;

	(void)state;
	two_hosts_open();
	follow("", "ipip", "10.0.2.21");
	AWAIT(goes_to(V4, "eth0", 0x21));
	two_hosts_run(FAR, "ip link set eth0 down");
	AWAIT(lacks_hop(V4, "eth0 has no carrier"));
	assert_string_equal(link_problem(text), "eth0 has no carrier");
	lost = clock_now_ms();
	two_hosts_run(FAR, "ip link set eth0 arp off up");
	AWAIT(goes_to(V4, "eth0", 0x21));
	assert_string_equal(link_problem(text), "");
	assert_in_range(routes_link_since(routes, config->services->backends), lost,
			clock_now_ms());
	two_hosts_run(NEAR, "ip link set eth0 down");
	AWAIT(lacks_hop(V4, "no route to 10.0.2.21, since eth0 is down"));
	two_hosts_run(NEAR, "ip link set eth0 up; ip route add unreachable 10.0.2.21");
	AWAIT(lacks_hop(V4, "no route to 10.0.2.21; add one"));
	assert_string_equal(link_problem(text), "");
}

static void a_service_address_is_the_source_only_while_there_is_no_other(void **state)
{
	const struct config_backend backend = { .address = { AF_INET, { 10, 0, 3, 21 } } };

	(void)state;
	two_hosts_open();
	two_hosts_run(NEAR,
		      "ip address add 192.0.2.10 dev eth0; ip address add 10.9.9.9 dev lo;"
		      "ip route add 10.0.3.0/24 via 10.0.2.21 dev eth0 onlink src 192.0.2.10");
	follow("", "ipip", "10.0.3.21");
	AWAIT(comes_from(V4, "10.0.2.11"));
	assert_true(routes_source_is_replaced(routes, &backend));
	two_hosts_run(NEAR, "ip address delete 10.0.2.11/24 dev eth0");
	AWAIT(comes_from(V4, "10.9.9.9"));
	/* Under NAT backends can answer the service address, and `source` is not for them. */
	follow("source: 10.8.8.8", "fullnat", "10.0.3.21");
	AWAIT(comes_from(V4, "192.0.2.10"));
	two_hosts_run(NEAR, "ip address delete 10.9.9.9/32 dev lo");
	follow("", "ipip", "10.0.3.21");
	AWAIT(comes_from(V4, "192.0.2.10"));
	assert_int_equal(routes_source_in(routes, &backend, AF_INET).family, 0);
}

static void a_change_is_seen_though_its_notice_was_lost(void **state)
{
	(void)state;
	two_hosts_open();
	follow("", "ipip", BOTH);
	AWAIT(both_go_to("eth0", 0x21));
	two_hosts_run(
		NEAR,
		"for i in $(seq 80); do seq -f \"route add 10.9.$i.%%g dev eth0\" 200; done | "
		"ip -batch -; ip link set eth0 mtu 1400");
	/* Column 9 counts the notices that a socket has dropped. */
	two_hosts_run(NEAR, "awk '$9 + 0 > 0 { found = 1 } END { exit !found }' /proc/net/netlink");
	AWAIT(both_have_mtu(1400));
}

/* The routes under 10.8.0.0/26 form a binary tree, numbered as a heap; the leaves are backends. */
static bool hops_match_longest_prefixes(const uint8_t gateways[2 * MOST_BACKENDS])
{
	for (int i = 0; i < MOST_BACKENDS; i++) {
		int node = MOST_BACKENDS + i;

		while (node && !gateways[node])
			node /= 2;
		if (node ? !goes_to(i, "eth0", gateways[node]) : hops[i].resolved)
			return false;
	}
	return true;
}

static void random_route_changes_give_the_longest_prefix_at_once(void **state)
{
	uint8_t gateways[2 * MOST_BACKENDS] = { 0 };
	char backends[1024] = "";
	unsigned int seed = 1;

	(void)state;
	two_hosts_open();
	for (int i = 0; i < MOST_BACKENDS; i++)
		sprintf(backends + strlen(backends), "10.8.0.%d,", i);
	for (int i = 1; i <= 3; i++)
		two_hosts_run(NEAR, "ip neigh add 10.0.2.%d lladdr 2:0:0:0:0:%d dev eth0", i, i);
	follow("", "ipip", backends);
	for (int step = 0; step < 60; step++) {
		int depth = rand_r(&seed) % 7, place = rand_r(&seed) % (1 << depth);
		uint8_t *gateway = &gateways[(1 << depth) + place], old = *gateway;

		*gateway = (old + 1 + rand_r(&seed) % 3) % 4;
		two_hosts_run(NEAR, "ip route %s 10.8.0.%d/%d via 10.0.2.%d",
			      *gateway ? "replace" : "del", place << (6 - depth), 26 + depth,
			      *gateway ?: old);
		/* Following again takes in the notices, so no periodic round can hide a miss. */
		follow("", "ipip", backends);
		assert_true(hops_match_longest_prefixes(gateways));
	}
}

#define TEST(name) cmocka_unit_test_teardown(name, tear_down)

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		TEST(an_empty_neighbour_table_is_filled),
		TEST(a_mac_that_changes_in_silence_is_found_with_no_gap),
		TEST(a_neighbour_that_falls_silent_is_given_up_and_found_again),
		TEST(rounds_leave_static_entries_alone_and_announce_nothing),
		TEST(hops_follow_routes_between_devices),
		TEST(ipv6_gateways_and_nexthop_objects_serve_ipv4),
		TEST(a_multipath_route_avoids_its_silent_gateways),
		TEST(the_source_in_the_file_is_used_and_selects_rules),
		TEST(mtu_and_own_mac_stay_fresh),
		TEST(each_obstacle_is_named),
		TEST(a_bridge_is_left_by_the_port_that_leads_to_the_backend),
		TEST(vlan_devices_become_tags_on_the_device_below),
		TEST(a_macvlan_is_left_by_the_device_below_with_its_own_mac),
		TEST(a_lost_link_is_named_and_its_return_needs_no_answer),
		TEST(a_service_address_is_the_source_only_while_there_is_no_other),
		TEST(a_change_is_seen_though_its_notice_was_lost),
		TEST(random_route_changes_give_the_longest_prefix_at_once),
	};

	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
