#include "support/nat_rig.h"

#include <linux/bpf.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "support/risen_counter.h"

enum {
	MILLISECOND = 1000000,
	HOUR_MS = 3600 * 1000,
};

struct nat_rig nat;

static const uint8_t inner_mac[6] = { 2, 0, 0, 0, 1, 0 };
static uint8_t backend_macs[16][6];
/* One for each family, since a data plane that has had IPv6 has no shortcuts. */
static struct dataplane *dataplanes[2];
static struct error err;
static uint64_t now;
static struct dataplane_totals totals;
static bool case_is_running, ports_were_set;

static void must(int result)
{
	if (result)
		fail_msg("%s", err.text);
}

const char *nat_host(int number)
{
	static char texts[16][ADDRESS_TEXT_SIZE];
	static unsigned int next;
	char *text = texts[next++ % COUNT(texts)];

	snprintf(text, sizeof(*texts), nat.family == 4 ? "10.0.2.%d" : "2001:db8:2::%d", number);
	return text;
}

static void print_backends(FILE *to, const char *list)
{
	for (char *rest = (char *)list; *rest; rest += strspn(rest, ", ")) {
		fprintf(to, "{address: '%s'", nat_host(20 + strtol(rest, &rest, 10)));
		if (*rest == ':')
			fprintf(to, ", port: %ld", strtol(rest + 1, &rest, 10));
		if (*rest == 'd' && rest++)
			fputs(", state: drain", to);
		fputs("}, ", to);
	}
}

static struct config *read_setup(const struct nat_setup *setup)
{
	char text[4096] = "";
	FILE *to = fmemopen(text, sizeof(text), "w");
	struct config *config;

	fprintf(to,
		"%s\nmax_flows: %u\nservices: [{name: %s, address: ['%s', '%s'], port: %d, "
		"protocol: [tcp, udp], table_size: 251, forward: %s, backends: [",
		setup->top_keys ?: "", setup->max_flows ?: 1024, setup->name ?: "web", nat.address,
		nat.other_address, RIG_PORT, nat.full ? "fullnat" : "nat");
	print_backends(to, setup->backends ?: "1:8080, 2:8080, 3:8080");
	fprintf(to, "], %s}, %s]\n", setup->keys ?: "", setup->other_services ?: "");
	fclose(to);
	must(config_parse("rig", text, strlen(text), &config, &err));
	return config;
}

static void describe(void *context, size_t service, size_t backend, struct backend_condition *out)
{
	const struct nat_setup *setup = context;

	out->health = setup->down >> backend & 1 ? HEALTH_DOWN : HEALTH_UP;
	out->open_flows = setup->open_flows;
	out->hop.resolved = !(setup->unresolved >> backend & 1);
	out->hop.ifindex = setup->ifindex;
	out->hop.mtu = setup->mtu;
	address_parse(nat.own, &out->hop.source);
	memcpy(out->hop.source_mac, inner_mac, 6);
	memcpy(out->hop.destination_mac, backend_macs[backend], 6);
	for (size_t i = 0; i < 2 && setup->tags[i].protocol; i++)
		out->hop.tags[out->hop.tag_count++] =
			(struct vlan_tag){ setup->tags[i].protocol, setup->tags[i].id };
}

static int apply(const struct config *config, const struct nat_setup *setup)
{
	struct dataplane_desired desired = { .config = config,
					     .describe = describe,
					     .context = (void *)setup };
	int result = dataplane_apply(nat.dataplane, &desired, &err);

	dataplane_totals(nat.dataplane, &totals);
	return result;
}

const char *nat_try_change(const struct nat_setup *setup)
{
	struct config *config = read_setup(setup);

	if (apply(config, setup)) {
		config_free(config);
		return err.text;
	}
	config_free(nat.config);
	nat.config = config;
	nat.setup = *setup;
	return NULL;
}

void nat_change(const struct nat_setup *setup)
{
	must(nat_try_change(setup) != NULL);
}

static bool pass_time(uint64_t milliseconds)
{
	now += milliseconds * MILLISECOND;
	dataplane_set_time(nat.dataplane, now);
	return dataplane_tick(nat.dataplane);
}

void nat_wait(uint64_t milliseconds)
{
	if (pass_time(milliseconds))
		must(apply(nat.config, &nat.setup));
}

static void write_sysctl(const char *name, const char *value)
{
	char path[128];
	FILE *file;

	snprintf(path, sizeof(path), "/proc/sys/net/ipv4/%s", name);
	file = fopen(path, "w");
	assert_non_null(file);
	fprintf(file, "%s\n", value);
	assert_int_equal(fclose(file), 0);
}

void nat_set_sysctl(const char *name, const char *value)
{
	ports_were_set = true;
	write_sysctl(name, value);
	nat_wait(1100);
}

static void check_output(enum lb_outcome outcome)
{
	const char *fault;

	if (outcome >= LB_FIRST_DROP) {
		assert_int_equal(nat.action, XDP_DROP);
	} else if (outcome == LB_PASSED) {
		assert_int_equal(nat.action, XDP_PASS);
		assert_int_equal(nat.out.size, nat.in.size);
		assert_memory_equal(nat.out.bytes, nat.in.bytes, nat.in.size);
	} else {
		assert_in_range(nat.action, XDP_TX, XDP_REDIRECT);
		fault = frame_parse(nat.out.bytes, nat.out.size, &nat.view);
		if (fault)
			fail_msg("the frame that was sent: %s", fault);
	}
}

bool nat_can_split_frames(void)
{
	static const uint8_t zeroes[64];
	struct dataplane_run run = { zeroes, sizeof(zeroes), .first_buffer = 14 };
	bool can = !dataplane_run(nat.dataplane, &run, NULL, &err);

	dataplane_totals(nat.dataplane, &totals);
	return can;
}

enum lb_outcome nat_run(void)
{
	struct dataplane_run run = { .frame = nat.in.bytes,
				     .size = nat.in.size,
				     .out = nat.out.bytes,
				     .first_buffer = nat.first_buffer };
	enum lb_outcome outcome;

	must(dataplane_run(nat.dataplane, &run, nat.traced ? &nat.verdict : NULL, &err));
	nat.out.size = run.out_size;
	nat.action = run.action;
	outcome = risen_counter(nat.dataplane, &totals);
	if (nat.traced)
		assert_outcome(nat.verdict.outcome, outcome);
	check_output(outcome);
	return outcome;
}

enum lb_outcome nat_send(const struct frame_spec *spec)
{
	frame_build(&nat.in, spec);
	return nat_run();
}

struct frame_spec nat_as_sent(const struct nat_link *link, struct frame_spec spec)
{
	spec.protocol = link->protocol;
	spec.source = link->client ?: nat.client;
	spec.destination = link->address ?: nat.address;
	spec.source_port = link->port ?: RIG_CLIENT_PORT;
	spec.destination_port = RIG_PORT;
	return spec;
}

static struct frame_spec one_hop_on(struct frame_spec spec)
{
	spec.ttl = (spec.ttl ?: 64) - 1;
	memset(spec.tags, 0, sizeof(spec.tags));
	return spec;
}

struct frame_spec nat_as_forwarded(const struct nat_link *link, struct frame_spec spec)
{
	spec = one_hop_on(spec);
	spec.protocol = link->protocol;
	spec.source = link->source;
	spec.destination = link->target;
	spec.source_port = link->source_port;
	spec.destination_port = link->target_port;
	spec.source_mac = inner_mac;
	spec.destination_mac = backend_macs[link->backend];
	memcpy(spec.tags, nat.setup.tags, sizeof(nat.setup.tags));
	return spec;
}

struct frame_spec nat_as_answered(const struct nat_link *link, struct frame_spec spec)
{
	spec.protocol = link->protocol;
	spec.source = link->target;
	spec.destination = link->source;
	spec.source_port = link->target_port;
	spec.destination_port = link->source_port;
	spec.source_mac = backend_macs[link->backend];
	spec.destination_mac = inner_mac;
	return spec;
}

struct frame_spec nat_as_returned(const struct nat_link *link, struct frame_spec spec)
{
	spec = one_hop_on(spec);
	spec.protocol = link->protocol;
	spec.source = link->address ?: nat.address;
	spec.destination = link->client ?: nat.client;
	spec.source_port = RIG_PORT;
	spec.destination_port = link->port ?: RIG_CLIENT_PORT;
	spec.source_mac = frame_balancer_mac;
	spec.destination_mac = frame_router_mac;
	return spec;
}

enum lb_outcome nat_from_client(struct nat_link *link, const struct frame_spec *spec)
{
	struct frame_spec sent = nat_as_sent(link, *spec);

	return nat_send(&sent);
}

enum lb_outcome nat_from_backend(const struct nat_link *link, const struct frame_spec *spec)
{
	struct frame_spec answered = nat_as_answered(link, *spec);

	return nat_send(&answered);
}

enum lb_outcome nat_begin(struct nat_link *link)
{
	enum lb_outcome outcome =
		FROM_CLIENT(link, .tcp_flags = FRAME_SYN, .sequence = NAT_RIG_CLIENT_ISN);

	if (outcome != LB_FORWARDED)
		return outcome;
	assert_true(frame_checksum_holds(&nat.view.ip));
	link->backend = nat.view.destination_mac[5];
	memcpy(link->source, nat.view.ip.source, sizeof(link->source));
	memcpy(link->target, nat.view.ip.destination, sizeof(link->target));
	link->source_port = nat.view.ip.source_port;
	link->target_port = nat.view.ip.destination_port;
	return outcome;
}

void nat_finish(struct nat_link *link)
{
	assert_outcome(FROM_BACKEND(link, .tcp_flags = FRAME_SYN | FRAME_ACK,
				    .sequence = NAT_RIG_BACKEND_ISN,
				    .acknowledgement = NAT_RIG_CLIENT_ISN + 1),
		       LB_RETURNED);
	assert_outcome(FROM_CLIENT(link, .sequence = NAT_RIG_CLIENT_ISN + 1,
				   .acknowledgement = NAT_RIG_BACKEND_ISN + 1),
		       LB_FORWARDED);
}

struct nat_link nat_connect(enum frame_protocol protocol, uint16_t port)
{
	struct nat_link link = { .protocol = protocol, .port = port };

	assert_outcome(nat_begin(&link), LB_FORWARDED);
	nat_finish(&link);
	return link;
}

void nat_assert_sent(const struct frame_spec *expected)
{
	static struct frame frame;

	frame_build(&frame, expected);
	assert_int_equal(nat.out.size, frame.size);
	assert_memory_equal(nat.out.bytes, frame.bytes, frame.size);
}

static void assert_carries_once(struct nat_link *link)
{
	const struct frame_spec spec = { .payload_size = 101,
					 .sequence = 5000,
					 .acknowledgement = 6000 };
	struct frame_spec expected = nat_as_forwarded(link, spec);

	assert_outcome(nat_from_client(link, &spec), LB_FORWARDED);
	nat_assert_sent(&expected);
	expected = nat_as_returned(link, spec);
	assert_outcome(nat_from_backend(link, &spec), LB_RETURNED);
	nat_assert_sent(&expected);
}

/* With pauses, each side is given a shortcut, and then takes it. */
void nat_assert_carries(struct nat_link *link)
{
	assert_carries_once(link);
	for (int i = 0; nat.family == 4 && !nat.traced && !nat.hurried && i < 3; i++) {
		nat_wait(100);
		assert_carries_once(link);
	}
}

static void set_family(int family)
{
	bool is_ip4 = family == 4;

	nat.family = family;
	nat.client = is_ip4 ? "198.51.100.7" : "2001:db8:1::7";
	nat.other_client = is_ip4 ? "198.51.100.8" : "2001:db8:1::8";
	nat.router = is_ip4 ? "203.0.113.1" : "2001:db8:3::1";
	nat.address = is_ip4 ? "192.0.2.10" : "2001:db8:ffff::10";
	nat.other_address = is_ip4 ? "192.0.2.11" : "2001:db8:ffff::11";
	nat.own = is_ip4 ? "10.0.2.11" : "2001:db8:2::11";
}

/* Time ends every connection and datagram. */
static void run_way(void (*test)(void), bool full, int family, bool traced)
{
	nat.full = full;
	nat.traced = traced;
	nat.hurried = false;
	nat.first_buffer = 0;
	nat.dataplane = dataplanes[family == 6];
	set_family(family);
	if (ports_were_set) {
		write_sysctl("ip_local_port_range", "32768 60999");
		write_sysctl("ip_local_reserved_ports", "");
	}
	ports_were_set = false;
	nat_share(nat.dataplane, &(struct nat_sharing){ 0 });
	pass_time(HOUR_MS);
	nat_change(&(struct nat_setup){ 0 });
	case_is_running = true;
	test();
	case_is_running = false;
}

void nat_run_fullnat(void **state)
{
	for (int way = 0; way < 4; way++)
		run_way(*state, true, way & 2 ? 6 : 4, way & 1);
}

void nat_run_every_way(void **state)
{
	nat_run_fullnat(state);
	for (int way = 0; way < 4; way++)
		run_way(*state, false, way & 2 ? 6 : 4, way & 1);
}

void nat_run_once(void **state)
{
	run_way(*state, true, 4, false);
}

int nat_explain(void **state)
{
	if (case_is_running)
		print_error("  under %s, IPv%d, %s\n", nat.full ? "fullnat" : "nat", nat.family,
			    nat.traced ? "traced" : "untraced");
	case_is_running = false;
	return 0;
}

int nat_rig_open(void **state)
{
	for (size_t i = 0; i < COUNT(backend_macs); i++)
		memcpy(backend_macs[i], (uint8_t[]){ 2, 0, 0, 2, 0, i }, 6);
	assert_int_equal(unshare(CLONE_NEWNET), 0);
	for (size_t i = 0; i < COUNT(dataplanes); i++)
		must(dataplane_open(&(struct dataplane_options){ .manual_clock = true },
				    &dataplanes[i], &err));
	return 0;
}

int nat_rig_close(void **state)
{
	for (size_t i = 0; i < COUNT(dataplanes); i++)
		dataplane_close(dataplanes[i]);
	config_free(nat.config);
	return 0;
}
