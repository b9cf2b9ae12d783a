/* Whose frames are taken, and how they leave: MACs, bonds, tags and the tunnels' source. */
#include <linux/bpf.h>
#include <string.h>

#include "support/rig.h"

enum {
	OTHER = 7,
	BOND = 9
};

#define MAC(device, last)                                                                          \
	{                                                                                          \
		.ifindex = (device), .mac = { 2, 0, 0, 0, 0xaa, last }                             \
	}
#define MACS(list) .macs = (list), .mac_count = COUNT(list)

/* One frame of each kind that the paths tell apart. */
static void expect_taken(const uint8_t *mac, bool taken)
{
	struct frame_spec specs[] = { { .protocol = FRAME_TCP },
				      { .protocol = FRAME_UDP },
				      { .tags = { { FRAME_DOT1Q, 5 } } },
				      { .options = 4, .extensions = { FRAME_HOP_BY_HOP } },
				      rig_ping() };

	for (size_t i = 0; i < COUNT(specs); i++) {
		enum lb_outcome ours =
			specs[i].protocol == FRAME_ICMP ? LB_REPLIED_PING : LB_FORWARDED;

		specs[i].destination_mac = mac;
		assert_outcome(rig_send(&specs[i]), taken ? ours : LB_PASSED);
	}
}

static void every_mac_of_the_device_is_ours_and_no_other(void)
{
	static const struct ingress_mac macs[] = {
		MAC(RIG_INGRESS, 1), MAC(RIG_INGRESS, 2), MAC(RIG_INGRESS, 3), MAC(RIG_INGRESS, 4),
		MAC(RIG_INGRESS, 5), MAC(RIG_INGRESS, 6), MAC(RIG_INGRESS, 7), MAC(RIG_INGRESS, 8),
		MAC(RIG_INGRESS, 9), MAC(OTHER, 10),
	};

	for (size_t count = 1; count <= COUNT(macs); count++) {
		SERVE(.macs = macs, .mac_count = count);
		for (size_t i = 0; i < COUNT(macs); i++)
			expect_taken(macs[i].mac, i < count && macs[i].ifindex == RIG_INGRESS);
		expect_taken((const uint8_t *)"\xff\xff\xff\xff\xff\xff", false);
		expect_taken((const uint8_t *)"\0\0\0\0\0\0", false);
	}
}

static void a_device_with_no_mac_listed_takes_any(void)
{
	static const struct ingress_mac other[] = { MAC(OTHER, 1) };
	static const struct ingress_mac alike[] = { MAC(RIG_INGRESS + 256, 1) };

	SERVE(MACS(other));
	expect_taken(frame_router_mac, true);
	SERVE(MACS(alike));
	expect_taken(frame_router_mac, true);
}

static void a_mac_that_has_gone_is_no_longer_ours(void)
{
	static const struct ingress_mac before[] = { MAC(RIG_INGRESS, 1), MAC(RIG_INGRESS, 2) };
	static const struct ingress_mac after[] = { MAC(RIG_INGRESS, 3) };

	SERVE(MACS(before));
	expect_taken(before[1].mac, true);
	CHANGE(MACS(after));
	expect_taken(before[0].mac, false);
	expect_taken(before[1].mac, false);
	expect_taken(after[0].mac, true);
}

static void frames_for_a_bond_leave_by_the_port_that_they_came_in_on(void)
{
	static const struct ingress_mac port[] = { { RIG_INGRESS, BOND, { 2, 0, 0, 0, 0xaa, 1 } } };

	SERVE(MACS(port), .ifindex = BOND);
	assert_outcome(SEND(.destination_mac = port->mac), LB_FORWARDED);
	assert_int_equal(rig.action, XDP_TX);
	SERVE(MACS(port), .ifindex = OTHER);
	assert_outcome(SEND(.destination_mac = port->mac), LB_FORWARDED);
	assert_int_equal(rig.action, XDP_REDIRECT);
}

static void only_a_vlan_type_is_taken_for_a_tag(void)
{
	static const uint16_t types[] = { 0x8847, 0x9100, 0x8000, 0x88cc };

	for (size_t i = 0; i < COUNT(types); i++)
		assert_outcome(SEND(.tags = { { types[i], 5 } }), LB_PASSED);
}

static void any_tags_become_any_others(void)
{
	static const struct frame_tag tags[] = { { FRAME_DOT1AD, 4094 }, { FRAME_DOT1Q, 1 } };

	for (size_t out = 0; out <= 2; out++) {
		struct rig_setup setup = { 0 };

		memcpy(setup.tags, tags, out * sizeof(*tags));
		rig_serve(&setup);
		for (size_t turn = 0; turn < 12; turn++) {
			struct frame_spec spec = { .protocol = turn % 2,
						   .padding = turn / 2 % 2 * 6 };

			memcpy(spec.tags, tags, turn / 4 * sizeof(*tags));
			assert_reaches(rig_send(&spec), rig_owner(RIG_CLIENT_PORT));
		}
	}
}

static void a_prefix_gives_each_flow_one_of_its_addresses(void)
{
	bool seen[16] = { 0 };

	if (rig.way->forward == FORWARD_L2)
		return;
	SERVE(.sources = "10.0.8.16/28, '2001:db8:8::10/124'");
	for (uint16_t port = 1000; port < 1200; port++) {
		struct address source, again;
		struct prefix prefix;

		assert_outcome(SEND(.source_port = port), LB_FORWARDED);
		address_parse(rig.view.ip.source, &source);
		address_parse_prefix(
			source.family == AF_INET ? "10.0.8.16/28" : "2001:db8:8::10/124", &prefix);
		assert_true(prefix_contains(&prefix, &source));
		seen[source.bytes[address_size(&source) - 1] % 16] = true;
		assert_outcome(SEND(.source_port = port, .id = 77, .payload_size = 9),
			       LB_FORWARDED);
		address_parse(rig.view.ip.source, &again);
		assert_true(address_equal(&source, &again));
	}
	assert_null(memchr(seen, false, sizeof(seen)));
}

static void syns_count_as_opened_connections(void)
{
	static const uint8_t flags[] = { FRAME_SYN, FRAME_ACK, FRAME_SYN | FRAME_ACK, FRAME_FIN,
					 FRAME_SYN | FRAME_RST };
	struct backend_report before, after;

	assert_outcome(SEND(), LB_FORWARDED);
	for (size_t i = 0; i < COUNT(flags); i++) {
		dataplane_backend_report(rig.dataplane, 0, rig.backend, &before);
		assert_outcome(SEND(.tcp_flags = flags[i]), LB_FORWARDED);
		dataplane_backend_report(rig.dataplane, 0, rig.backend, &after);
		assert_int_equal(after.opened - before.opened, flags[i] == FRAME_SYN);
	}
}

static void every_port_of_an_address_finds_its_service(void)
{
	SERVE(.ports = "[80, 443, 500-502, 8080, 9000]");
	for (uint16_t port = 1; port < 9010; port += port < 510 ? 1 : 10) {
		bool served = port == 80 || port == 443 || (port >= 500 && port <= 502) ||
			      port == 8080 || port == 9000;

		assert_outcome(SEND(.protocol = FRAME_UDP, .destination_port = port),
			       served ? LB_FORWARDED : LB_PASSED);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_IPIP(every_mac_of_the_device_is_ours_and_no_other),
		RIG_IPIP(a_device_with_no_mac_listed_takes_any),
		RIG_IPIP(a_mac_that_has_gone_is_no_longer_ours),
		RIG_IPIP(frames_for_a_bond_leave_by_the_port_that_they_came_in_on),
		RIG_IPIP(only_a_vlan_type_is_taken_for_a_tag),
		RIG_CASE(any_tags_become_any_others),
		RIG_CASE(a_prefix_gives_each_flow_one_of_its_addresses),
		RIG_IPIP(syns_count_as_opened_connections),
		RIG_IPIP(every_port_of_an_address_finds_its_service),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
