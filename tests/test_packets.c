/* Whole TCP and UDP packets of every shape: which are taken, where they go and how they leave. */
#include <bpf/bpf.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "balancer.skel.h"
#include "dataplane/bpf_support.h"
#include "support/rig.h"

#define DOT1Q(id)                                                                                  \
	{                                                                                          \
		FRAME_DOT1Q, id                                                                    \
	}
#define DOT1AD(id)                                                                                 \
	{                                                                                          \
		FRAME_DOT1AD, id                                                                   \
	}

static const struct shape {
	const char *name;
	struct frame_spec spec;
} shapes[] = {
	{ "bare", { 0 } },
	{ "SYN", { .tcp_flags = FRAME_SYN, .dont_fragment = true } },
	{ "odd payload", { .payload_size = 333, .id = 0xffff, .flow_label = 0xfffff } },
	{ "802.1Q", { .tags = { DOT1Q(100) } } },
	{ "priority tag", { .tags = { DOT1Q(0xa000) } } },
	{ "802.1ad", { .tags = { DOT1AD(7) } } },
	{ "802.1ad and 802.1Q", { .tags = { DOT1AD(7), DOT1Q(100) } } },
	{ "802.1Q twice", { .tags = { DOT1Q(7), DOT1Q(4094) } } },
	{ "one extra header", { .options = 4, .extensions = { FRAME_HOP_BY_HOP } } },
	{ "most options",
	  { .options = 40,
	    .extensions = { FRAME_HOP_BY_HOP, FRAME_DESTINATION_OPTIONS, FRAME_ROUTING,
			    FRAME_FRAGMENT, FRAME_AUTHENTICATION, FRAME_DESTINATION_OPTIONS } } },
	{ "16 extension headers", { .extensions = { [0 ... 15] = FRAME_DESTINATION_OPTIONS } } },
	{ "transport header beyond the first buffer",
	  { .extensions = { FRAME_HOP_BY_HOP, FRAME_DESTINATION_OPTIONS },
	    .extension_size = 2048 } },
	{ "one byte of padding", { .padding = 1 } },
	{ "padding and a trailer", { .padding = 22 } },
	{ "1,500 bytes", { .ip_size = 1500 } },
	{ "one full buffer", { .ip_size = 3506 } },
	{ "one byte in a second buffer", { .ip_size = 3507 } },
	{ "only padding in a second buffer", { .ip_size = 3500, .padding = 30 } },
	{ "jumbo", { .ip_size = 9000 } },
	{ "offload frame", { .ip_size = 65000 } },
	{ "all at once",
	  { .tags = { DOT1AD(7), DOT1Q(100) },
	    .options = 12,
	    .extensions = { FRAME_ROUTING },
	    .ip_size = 9001,
	    .padding = 4,
	    .tos = 0xb9 } },
};

static void send_every_shape(void)
{
	for (const struct shape *shape = shapes; shape < shapes + COUNT(shapes); shape++) {
		struct frame_spec spec = shape->spec;

		rig.row = shape->name;
		for (spec.protocol = FRAME_TCP; spec.protocol <= FRAME_UDP; spec.protocol++)
			assert_reaches(rig_send(&spec), rig_owner(RIG_CLIENT_PORT));
	}
}

static void expect_tagged_or_not(enum lb_outcome outcome)
{
	assert_outcome(SEND(), outcome);
	assert_outcome(SEND(.tags = { DOT1Q(5) }), outcome);
}

static void one_flow_reaches_one_backend_in_every_shape(void)
{
	send_every_shape();
}

static void tag_of_the_next_hop_replaces_those_that_came(void)
{
	SERVE(.tags = { DOT1Q(200) });
	send_every_shape();
}

static void next_hop_may_have_two_tags(void)
{
	SERVE(.tags = { DOT1AD(300), DOT1Q(200) });
	expect_tagged_or_not(LB_FORWARDED);
	assert_outcome(SEND(.protocol = FRAME_UDP, .ip_size = 9000), LB_FORWARDED);
}

static void flows_go_where_lookup_says(void)
{
	unsigned int reached = 0;

	for (uint16_t port = 1000; port < 1040; port++) {
		assert_reaches(SEND(.source_port = port, .protocol = port % 2), rig_owner(port));
		reached |= 1U << rig.backend;
	}
	assert_int_equal(reached, (1U << RIG_BACKENDS) - 1);
}

static void hashing_on_the_client_ignores_its_port(void)
{
	unsigned int reached = 0;
	char client[ADDRESS_TEXT_SIZE];

	SERVE(.keys = "hash_on: client");
	rig.client = client;
	for (int i = 1; i <= 30; i++) {
		snprintf(client, sizeof(client), rig.family == 4 ? "198.51.100.%d" : "2001:db8::%d",
			 i);
		assert_reaches(SEND(.source_port = 2 * i), rig_owner(1));
		assert_reaches(SEND(.source_port = 999 * i, .protocol = FRAME_UDP), rig_owner(1));
		reached |= 1U << rig.backend;
	}
	assert_in_range(__builtin_popcount(reached), RIG_BACKENDS - 1, RIG_BACKENDS);
}

/* The rig compares the outer header with the inner one. */
static void every_dscp_and_ecn_bit_carries_over(void)
{
	for (int bit = 0; bit < 8; bit++) {
		assert_outcome(SEND(.tos = 1 << bit, .dont_fragment = bit & 1), LB_FORWARDED);
		assert_outcome(SEND(.tos = ~(1 << bit), .flow_label = 0xfffff), LB_FORWARDED);
	}
}

static uint32_t entropy(void)
{
	return rig.view.ip.flow_label << 12 ^ rig.view.ip.source_port;
}

static void tunnel_port_and_label_vary_by_flow_and_only_by_flow(void)
{
	uint32_t seen[32];
	int repeats = 0;

	if (rig.way->forward != FORWARD_GUE && rig.way->outer_family == 4)
		return;
	SERVE(.keys = "hash_on: client");
	for (size_t i = 0; i < COUNT(seen); i++) {
		assert_outcome(SEND(.source_port = 1000 + i, .tcp_flags = FRAME_SYN), LB_FORWARDED);
		seen[i] = entropy();
		SEND(.source_port = 1000 + i, .id = i, .payload_size = 99, .tags = { DOT1Q(5) });
		assert_int_equal(entropy(), seen[i]);
		for (size_t earlier = 0; earlier < i; earlier++)
			repeats += seen[earlier] == seen[i];
	}
	assert_in_range(repeats, 0, 1);
}

/* Routers on the way may fragment these, and the backend joins pieces by their id. */
static void outer_ids_differ_without_dont_fragment(void)
{
	if (rig.family == 6)
		return;
	SEND(.id = 1);
	for (uint32_t id = 2; id < 6; id++) {
		uint32_t previous = rig.view.ip.id;

		assert_outcome(SEND(.id = id), LB_FORWARDED);
		assert_int_not_equal(rig.view.ip.id, previous);
	}
}

static void only_l2_needs_time_to_live(void)
{
	enum lb_outcome last_hop =
		rig.way->forward == FORWARD_L2 ? LB_DROP_TTL_EXPIRED : LB_FORWARDED;

	assert_outcome(SEND(.ttl = 255), LB_FORWARDED);
	assert_outcome(SEND(.ttl = 2), LB_FORWARDED);
	assert_outcome(SEND(.ttl = 1), last_hop);
	assert_outcome(SEND(.ttl = FRAME_TTL_ZERO), last_hop);
	assert_outcome(SEND(.ttl = 1, .tags = { DOT1Q(5) }, .protocol = FRAME_UDP), last_hop);
}

/* Two more services send to each other, and whatever leaves comes straight back. IP in IP is no
 * service's, GUE grows until it is too big, and l2 runs out of hops. */
static void packet_cannot_loop_for_ever(void)
{
	static const enum lb_outcome ends[] = { [FORWARD_IPIP] = LB_PASSED,
						[FORWARD_GUE] = LB_REPLIED_TOO_BIG,
						[FORWARD_L2] = LB_DROP_TTL_EXPIRED };
	int rounds = 0;

	SERVE(.backends = 1, .mtu = 1500,
	      .other_services =
		      "{name: a, address: [10.0.2.21, '2001:db8:2::21'], port: any, "
		      "protocol: udp, forward: gue, table_size: 7, backends: [10.0.3.1]},"
		      "{name: b, address: 10.0.3.1, port: any, "
		      "protocol: udp, forward: gue, table_size: 7, backends: [10.0.2.21]}");
	for (BUILD(.ttl = 40, .dont_fragment = true); rig_run() == LB_FORWARDED; rounds++) {
		assert_in_range(rounds, 0, 1500 / 32);
		rig.in.size = rig.out.size;
		memcpy(rig.in.bytes, rig.out.bytes, rig.out.size);
	}
	assert_outcome(rig.outcome, ends[rig.way->forward]);
}

static void header_checksum_is_left_to_the_backend(void)
{
	for (uint32_t id = 0; id < 0x10000; id += 0xfff) {
		BUILD(.id = id);
		rig_ip()[10] = rig_ip()[11] = id % 2 ? 0xff : 0;
		assert_outcome(rig_run(), LB_FORWARDED);
	}
}

/* The rig knows which action each device needs. */
static void frame_is_redirected_only_to_another_device(void)
{
	SERVE(.ifindex = 1);
	expect_tagged_or_not(LB_FORWARDED);
	SERVE(.ifindex = 42);
	expect_tagged_or_not(LB_FORWARDED);
}

static void backend_without_a_next_hop_gives_counted_drops(void)
{
	SERVE(.unresolved = 0xff);
	expect_tagged_or_not(LB_DROP_NO_NEXT_HOP);
}

static void service_without_a_backend_gives_counted_drops(void)
{
	SERVE(.down = 0xff);
	expect_tagged_or_not(LB_DROP_NO_BACKEND);
}

static void ports_and_protocols_pick_the_service(void)
{
	static const struct {
		enum frame_protocol protocol;
		uint16_t port;
		int service;
	} rows[] = {
		{ FRAME_TCP, 79, -1 },   { FRAME_TCP, 80, 0 },    { FRAME_UDP, 80, 0 },
		{ FRAME_TCP, 81, -1 },   { FRAME_UDP, 81, 1 },    { FRAME_UDP, 82, -1 },
		{ FRAME_TCP, 7999, -1 }, { FRAME_TCP, 8000, 0 },  { FRAME_UDP, 8100, 0 },
		{ FRAME_TCP, 8101, -1 }, { FRAME_TCP, 65535, 0 }, { FRAME_TCP, 80 << 8, -1 },
	};

	SERVE(.ports = "[80, 8000-8100, 65535]",
	      .other_services = "{name: b, address: [192.0.2.10, '2001:db8:ffff::10'], port: 81, "
				"protocol: udp, table_size: 251, backends: [10.0.3.1]}");
	for (size_t i = 0; i < 2 * COUNT(rows); i++) {
		SEND(.protocol = rows[i / 2].protocol, .destination_port = rows[i / 2].port,
		     .tags = { { i % 2 ? FRAME_DOT1Q : 0, 5 } });
		assert_outcome(rig.outcome, rows[i / 2].service < 0 ? LB_PASSED : LB_FORWARDED);
		assert_int_equal(rig.service, rows[i / 2].service);
	}
}

static void all_else_reaches_the_host_untouched(void)
{
	const char *near = rig.family == 4 ? "192.0.2.11" : "2001:db8:ffff::11";
	const char *far = rig.family == 4 ? "193.0.2.10" : "2001:db9:ffff::10";

	for (const struct shape *shape = shapes; shape < shapes + COUNT(shapes); shape++) {
		struct frame_spec spec = shape->spec;

		rig.row = shape->name;
		spec.destination_port = 22;
		assert_outcome(rig_send(&spec), LB_PASSED);
		spec.destination_port = RIG_PORT;
		spec.destination = near;
		assert_outcome(rig_send(&spec), LB_PASSED);
	}
	rig.row = NULL;
	assert_outcome(SEND(.destination = far), LB_PASSED);
	assert_outcome(SEND(.source = rig.address, .destination = rig.client), LB_PASSED);
	assert_outcome(SEND(.source = "2001:db8::1", .destination = "c000:20a::"), LB_PASSED);
	assert_outcome(SEND(.source = "2001:db8::1", .destination = "::ffff:192.0.2.10"),
		       LB_PASSED);
	assert_outcome(SEND(.protocol = FRAME_RAW, .number = IPPROTO_SCTP,
			    .payload = "\0\1\0\x50....", .payload_size = 8),
		       LB_PASSED);
	assert_outcome(SEND(.tags = { DOT1AD(1), DOT1Q(2), DOT1Q(3) }), LB_PASSED);
	BUILD();
	memcpy(rig.in.bytes + 12, "\x08\x06", 2);
	assert_outcome(rig_run(), LB_PASSED);
}

static void program_loads_far_below_the_verifiers_limit(void)
{
	struct bpf_prog_info info = { 0 };
	uint32_t size = sizeof(info);

	assert_outcome(SEND(), LB_FORWARDED);
	assert_int_equal(bpf_obj_get_info_by_fd(dataplane_program_fd(rig.dataplane), &info, &size),
			 0);
	if (rig.traced && rig.family == 6)
		print_message("the verifier followed %u instructions of 1000000\n",
			      info.verified_insns);
	assert_in_range(info.verified_insns, 1, 250000);
}

/* As a socket filter it has no right to XDP's context. */
static void refused_program_shows_the_end_of_the_verifiers_log(void **state)
{
	struct balancer_bpf *skeleton;
	struct error err;

	if (geteuid())
		skip();
	bpf_quieten();
	skeleton = balancer_bpf__open();
	assert_non_null(skeleton);
	bpf_program__set_type(skeleton->progs.ringlb, BPF_PROG_TYPE_SOCKET_FILTER);
	bpf_program__set_expected_attach_type(skeleton->progs.ringlb, 0);
	assert_int_not_equal(bpf_load_explained(skeleton->obj, &err), 0);
	balancer_bpf__destroy(skeleton);
	if (!strstr(err.text, "log ends:") || !strstr(err.text, "\nprocessed "))
		fail_msg("%s", err.text);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_IPIP(program_loads_far_below_the_verifiers_limit),
		cmocka_unit_test(refused_program_shows_the_end_of_the_verifiers_log),
		RIG_CASE(one_flow_reaches_one_backend_in_every_shape),
		RIG_CASE(tag_of_the_next_hop_replaces_those_that_came),
		RIG_CASE(next_hop_may_have_two_tags),
		RIG_CASE(flows_go_where_lookup_says),
		RIG_CASE(hashing_on_the_client_ignores_its_port),
		RIG_CASE(every_dscp_and_ecn_bit_carries_over),
		RIG_CASE(tunnel_port_and_label_vary_by_flow_and_only_by_flow),
		RIG_IPIP(outer_ids_differ_without_dont_fragment),
		RIG_CASE(only_l2_needs_time_to_live),
		RIG_CASE(packet_cannot_loop_for_ever),
		RIG_CASE(header_checksum_is_left_to_the_backend),
		RIG_CASE(frame_is_redirected_only_to_another_device),
		RIG_CASE(backend_without_a_next_hop_gives_counted_drops),
		RIG_CASE(service_without_a_backend_gives_counted_drops),
		RIG_CASE(ports_and_protocols_pick_the_service),
		RIG_IPIP(all_else_reaches_the_host_untouched),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
