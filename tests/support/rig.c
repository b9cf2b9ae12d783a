/* Loading and applying take long in an emulated VM. So all of a program's cases share one data
 * plane, and a set-up is applied only when a frame needs it and another is in force. */
#include "support/rig.h"

#include <linux/bpf.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "support/risen_counter.h"

enum {
	MILLISECOND = 1000000,
	HOUR_MS = 3600 * 1000,
};

struct rig rig;

static const struct rig_way ways[] = {
	{ FORWARD_IPIP, 4, false, 20 },
	{ FORWARD_IPIP, 6, false, 40 },
	{ FORWARD_GUE, 4, false, 20 + 12 },
	{ FORWARD_GUE, 6, false, 40 + 12 },
	{ FORWARD_GUE, 4, true, 20 + 12 + 4 + 4 * 4 },
	{ FORWARD_GUE, 6, true, 40 + 12 + 4 + 4 * 16 },
	{ FORWARD_L2, 4, false, 0 },
};

static struct error err;
static struct ring *ring;
static uint64_t now;
/* As text: the set-up that the case wants, and the one in force if it has had no change. */
static char wanted[2048], unchanged[sizeof(wanted)];
static bool start_is_due;
static struct dataplane_totals totals;
static struct backend_report reports[RIG_MAX_BACKENDS];

static void must(int result)
{
	if (result)
		fail_msg("%s", err.text);
}

const char *rig_backend_address(int backend)
{
	static char texts[RIG_MAX_BACKENDS][ADDRESS_TEXT_SIZE];

	snprintf(texts[backend], sizeof(*texts),
		 rig.way->outer_family == 4 ? "10.0.2.%d" : "2001:db8:2::%d", 21 + backend);
	return texts[backend];
}

static void print_service(FILE *to, const struct rig_setup *setup)
{
	fprintf(to,
		"{name: web, address: [192.0.2.10, '2001:db8:ffff::10'], port: %s, "
		"protocol: [tcp, udp], table_size: 251, forward: %s, ",
		setup->ports ?: "80", forward_mode(rig.way->forward)->name);
	if (rig.way->forward == FORWARD_GUE)
		fprintf(to, "gue_port: %d, second_chance: %s, ", RIG_GUE_PORT,
			rig.way->second_chance ? "true" : "false");
	fputs("backends: [", to);
	for (size_t i = 0; i < setup->backends; i++) {
		fprintf(to, "{address: '%s', state: %s", rig_backend_address(i),
			setup->draining >> i & 1 ? "drain" : "enabled");
		if (setup->quic_ids[i])
			fprintf(to, ", quic_id: '%s'", setup->quic_ids[i]);
		fputs("}, ", to);
	}
	fprintf(to, "], %s}, %s", setup->keys ?: "", setup->other_services ?: "");
}

static void describe(void *context, size_t service, size_t backend, struct backend_condition *out)
{
	const struct rig_setup *setup = &rig.setup;

	out->health = setup->down >> backend & 1 ? HEALTH_DOWN : HEALTH_UP;
	out->hop.resolved = !(setup->unresolved >> backend & 1);
	out->hop.ifindex = setup->ifindex;
	out->hop.mtu = setup->mtu;
	memcpy(out->hop.source_mac, (uint8_t[]){ 2, 0, 0, 0, 1, 0 }, 6);
	memcpy(out->hop.destination_mac, (uint8_t[]){ 2, 0, 0, 2, service, backend }, 6);
	for (size_t i = 0; i < 2 && setup->tags[i].protocol; i++)
		out->hop.tags[out->hop.tag_count++] =
			(struct vlan_tag){ setup->tags[i].protocol, setup->tags[i].id };
}

static void apply(const struct config *config)
{
	must(dataplane_apply(rig.dataplane,
			     &(struct dataplane_desired){ .config = config,
							  .describe = describe,
							  .macs = rig.setup.macs,
							  .mac_count = rig.setup.mac_count },
			     &err));
}

static void read_setup(const struct rig_setup *setup)
{
	FILE *to = fmemopen(wanted, sizeof(wanted), "w");

	rig.setup = *setup;
	rig.setup.backends = setup->backends ?: RIG_BACKENDS;
	fprintf(to, "source: [%s]\nmax_flows: 10000\nservices: [",
		setup->sources ?: "10.0.2.11, '2001:db8:2::11'");
	print_service(to, &rig.setup);
	fprintf(to, "]\n# %u %u %u %u %u %u %u %u\n", setup->down, setup->unresolved, setup->mtu,
		setup->ifindex, setup->tags[0].protocol, setup->tags[0].id, setup->tags[1].protocol,
		setup->tags[1].id);
	fprintf(to, "# %p %zu\n", (const void *)setup->macs, setup->mac_count);
	fclose(to);
	config_free(rig.config);
	ring_free(ring);
	rig.config = NULL;
	ring = NULL;
	must(config_parse("rig", wanted, strlen(wanted), &rig.config, &err));
	must(service_ring_new(&rig.config->services[0], &ring, &err));
}

static void apply_setup(void)
{
	apply(rig.config);
	dataplane_totals(rig.dataplane, &totals);
	for (size_t i = 0; i < rig.setup.backends; i++)
		dataplane_backend_report(rig.dataplane, 0, i, &reports[i]);
}

static void pass_time(uint64_t milliseconds)
{
	now += milliseconds * MILLISECOND;
	dataplane_set_time(rig.dataplane, now);
	assert_false(dataplane_tick(rig.dataplane));
}

/* Time ends flows and datagrams. A change's history goes only with the service. */
static void start_if_due(void)
{
	struct config empty = *rig.config;

	if (!start_is_due)
		return;
	start_is_due = false;
	if (strcmp(wanted, unchanged)) {
		empty.service_count = 0;
		apply(&empty);
		apply_setup();
		memcpy(unchanged, wanted, sizeof(wanted));
	}
	pass_time(HOUR_MS);
}

void rig_serve(const struct rig_setup *setup)
{
	read_setup(setup);
	start_is_due = true;
}

void rig_change(const struct rig_setup *setup)
{
	start_if_due();
	read_setup(setup);
	unchanged[0] = '\0';
	apply_setup();
}

void rig_wait(uint64_t milliseconds)
{
	start_if_due();
	pass_time(milliseconds);
}

void rig_build(const struct frame_spec *spec)
{
	struct frame_spec filled = *spec;

	filled.source = spec->source ?: rig.client;
	filled.destination = spec->destination ?: rig.address;
	filled.source_port = spec->source_port ?: RIG_CLIENT_PORT;
	filled.destination_port = spec->destination_port ?: RIG_PORT;
	frame_build(&rig.in, &filled);
}

uint8_t *rig_ip(void)
{
	uint8_t *type = rig.in.bytes + 12;

	while (!memcmp(type, "\x81\x00", 2) || !memcmp(type, "\x88\xa8", 2))
		type += 4;
	return type + 2;
}

size_t rig_ip_header_size(void)
{
	return rig.family == 4 ? 20 : 40;
}

size_t rig_ip_size(void)
{
	const uint8_t *ip = rig_ip();

	return ip[0] >> 4 == 4 ? ip[2] << 8 | ip[3] : 40 + (ip[4] << 8 | ip[5]);
}

static void check_backend_counter(void)
{
	struct backend_report before = reports[rig.backend], *after = &reports[rig.backend];

	dataplane_backend_report(rig.dataplane, 0, rig.backend, after);
	assert_int_equal(after->packets, before.packets + 1);
	assert_int_equal(after->bytes, before.bytes + rig_ip_size());
}

static bool keep_piece(void *context, uint32_t ifindex, const uint8_t *frame, size_t size)
{
	assert_int_equal(ifindex, rig.setup.ifindex ?: RIG_INGRESS);
	assert_in_range(rig.piece_count, 0, RIG_MAX_PIECES - 1);
	memcpy(rig.pieces[rig.piece_count].bytes, frame, size);
	rig.pieces[rig.piece_count++].size = size;
	return true;
}

enum lb_outcome rig_run(void)
{
	struct dataplane_run run = { rig.in.bytes, rig.in.size, .out = rig.out.bytes,
				     .first_buffer = rig.first_buffer };

	start_if_due();
	must(dataplane_run(rig.dataplane, &run, rig.traced ? &rig.verdict : NULL, &err));
	rig.out.size = run.out_size;
	rig.action = run.action;
	rig.piece_count = 0;
	dataplane_take_pieces(rig.dataplane, 1, keep_piece, NULL);
	rig.outcome = risen_counter(rig.dataplane, &totals);
	rig_check_output();
	if (rig.backend >= 0 && !rig.service)
		check_backend_counter();
	if (rig.traced) {
		assert_outcome(rig.verdict.outcome, rig.outcome);
		assert_int_equal(rig.verdict.in_pieces, rig.piece_count > 0);
	}
	if (rig.traced && rig.backend >= 0) {
		assert_int_equal(rig.verdict.service, rig.service);
		assert_int_equal(rig.verdict.backend, rig.backend);
	}
	return rig.outcome;
}

enum lb_outcome rig_send(const struct frame_spec *spec)
{
	rig_build(spec);
	return rig_run();
}

struct frame_spec rig_reply(enum frame_protocol protocol, uint16_t client_port)
{
	return (struct frame_spec){ .source = rig.address,
				    .destination = rig.client,
				    .protocol = protocol,
				    .source_port = RIG_PORT,
				    .destination_port = client_port,
				    .payload_size = 12 };
}

struct frame_spec rig_error(const struct frame_spec *quoted)
{
	return (struct frame_spec){ .source = rig.family == 4 ? "203.0.113.1" : "2001:db8:9::1",
				    .protocol = FRAME_ICMP,
				    .icmp_type = rig.family == 4 ? 3 : 2,
				    .icmp_code = rig.family == 4 ? 4 : 0,
				    .icmp_rest = 1400,
				    .inner = quoted };
}

struct frame_spec rig_ping(void)
{
	return (struct frame_spec){ .protocol = FRAME_ICMP,
				    .icmp_type = rig.family == 4 ? 8 : 128,
				    .icmp_rest = 0x12340001,
				    .payload_size = 56 };
}

int rig_preference(const char *client, uint16_t port, uint16_t list[RIG_MAX_BACKENDS])
{
	const struct config_service *service = &rig.config->services[0];
	struct lb_hash_key key = service_ring_key(rig.config->hash_key);
	bool usable[RIG_MAX_BACKENDS];
	struct address address;

	assert_int_equal(address_parse(client, &address), 0);
	for (size_t i = 0; i < RIG_MAX_BACKENDS; i++)
		usable[i] = !((rig.setup.down | rig.setup.draining) >> i & 1);
	return ring_preference(ring, service_ring_client_slot(service, &key, &address, port),
			       usable, list, RIG_MAX_BACKENDS)
		       ? list[0]
		       : -1;
}

int rig_owner(uint16_t client_port)
{
	return rig_preference(rig.client, client_port, (uint16_t[RIG_MAX_BACKENDS]){ 0 });
}

uint16_t rig_port_of(int backend)
{
	uint16_t port = RIG_CLIENT_PORT;

	while (rig_owner(port) != backend)
		assert_int_not_equal(++port, 0);
	return port;
}

/* The limit on ICMP errors is kept by CPU, so the cases stay on one. */
static void open_dataplane(void)
{
	cpu_set_t cpus;

	if (geteuid())
		skip();
	if (rig.dataplane)
		return;
	CPU_ZERO(&cpus);
	CPU_SET(sched_getcpu(), &cpus);
	assert_int_equal(sched_setaffinity(0, sizeof(cpus), &cpus), 0);
	must(dataplane_open(&(struct dataplane_options){ .manual_clock = true,
							 .sends_pieces = rig.sends_pieces },
			    &rig.dataplane, &err));
}

static void run_case(void **state, const struct rig_way *way, int family, bool traced)
{
	open_dataplane();
	rig.way = way;
	rig.family = family;
	rig.traced = traced;
	rig.client = family == 4 ? "198.51.100.7" : "2001:db8:1::7";
	rig.address = family == 4 ? "192.0.2.10" : "2001:db8:ffff::10";
	rig.row = NULL;
	rig.first_buffer = 0;
	SERVE();
	((void (*)(void)) * state)();
	rig.way = NULL;
}

static void run_way(void **state, const struct rig_way *way)
{
	for (int traced = 0; traced < 2; traced++)
		for (int family = 4; family <= 6; family += 2)
			run_case(state, way, family, traced);
}

void rig_run_every_way(void **state)
{
	for (size_t i = 0; i < COUNT(ways); i++)
		run_way(state, &ways[i]);
}

void rig_run_ipip(void **state)
{
	run_way(state, &ways[0]);
}

static void print_frame(const char *name, const struct frame *frame)
{
	print_error("%s, %zu bytes:", name, frame->size);
	for (size_t i = 0; i < frame->size && i < 160; i++)
		print_error("%s%02x", i % 2 ? "" : " ", frame->bytes[i]);
	print_error("\n");
}

int rig_explain(void **state)
{
	if (!rig.way)
		return 0;
	print_error("%s%s over IPv%d, IPv%d client, %s; %s\n", forward_mode(rig.way->forward)->name,
		    rig.way->second_chance ? " with second chance" : "", rig.way->outer_family,
		    rig.family, rig.traced ? "traced" : "not traced", rig.row ?: "");
	print_frame("in", &rig.in);
	print_frame("out", &rig.out);
	rig.way = NULL;
	return 0;
}

int rig_close(void **state)
{
	dataplane_close(rig.dataplane);
	config_free(rig.config);
	ring_free(ring);
	return 0;
}
