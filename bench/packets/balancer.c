#include "balancer.h"

#include <arpa/inet.h>
#include <err.h>
#include <net/if.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>

#include "dataplane/tracer.h"
#include "driver.h"

/* In a mount namespace of our own, so that nothing stays behind. */
#define PINS "/sys/fs/bpf"

enum {
	LISTED = 100000,
	FILLING_FLOOD = 4 * CONFIG_DEFAULT_FLOWS
};

static void mount_pins(void)
{
	if (unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) ||
	    mount("bpf", PINS, "bpf", 0, NULL))
		err(1, "cannot mount a BPF file system");
}

/* Test runs arrive on the loopback device. Naming it makes the program compare, as when attached.
 */
static void describe(void *context, size_t service, size_t backend, struct backend_condition *out)
{
	(void)service, (void)backend;
	out->hop.ifindex = *(const uint32_t *)context;
	out->hop.mtu = 1500;
}

static void print_service(FILE *yaml, const struct bench_case *bench, uint32_t index,
			  uint32_t backends)
{
	bool ipv6 = bench->traffic.ipv6;

	fprintf(yaml,
		"- {name: s%u, address: \"%s198.18.%u.%u\", port: %d, protocol: %s, backends: [",
		index, ipv6 ? "2001:db8:5::" : "", (index + 1) / 256, (index + 1) % 256, LANE_PORT,
		traffic_is_udp(&bench->traffic) ? "udp" : "tcp");
	for (uint32_t i = 1; i <= backends; i++) {
		fprintf(yaml, "{address: \"%s10.1.%u.%u\"", ipv6 ? "2001:db8:b::" : "",
			bench->own_backends ? index : 0, i);
		if (bench->traffic.kind >= TRAFFIC_QUIC_BY_ID)
			fprintf(yaml, ", quic_id: \"%04x\"", i);
		fputs("}, ", yaml);
	}
	fprintf(yaml, "], %s}\n", bench->keys ? bench->keys : "");
}

static void print_list(FILE *yaml, const char *key)
{
	fprintf(yaml, "%s:\n", key);
	for (uint32_t flow = 0; flow < LISTED; flow++) {
		uint32_t client = htonl(driver_client(driver_scramble(flow)));
		struct address address = address_from_bytes(AF_INET, &client);

		fprintf(yaml, "- %s\n", ADDRESS_TEXT(&address));
	}
}

void balancer_apply(struct dataplane *dp, const char *title, const char *yaml)
{
	uint32_t loopback = if_nametoindex("lo");
	const struct ingress_mac mac = { .ifindex = loopback, .mac = { 2, 0, 0, 0, 0, 2 } };
	struct dataplane_desired desired = {
		.describe = describe, .context = &loopback, .macs = &mac, .mac_count = 1
	};
	struct config *config;
	struct error error;

	if (config_parse(title, yaml, strlen(yaml), &config, &error))
		errx(1, "%s", error.text);
	desired.config = config;
	if (dataplane_apply(dp, &desired, &error))
		errx(1, "%s", error.text);
	config_free(config);
}

static void serve(struct dataplane *dp, const struct bench_case *bench, uint32_t backends)
{
	size_t size;
	char *text;
	FILE *yaml = open_memstream(&text, &size);

	if (bench->list)
		print_list(yaml, bench->list);
	fputs("services:\n", yaml);
	for (uint32_t i = 0; i < bench->traffic.services; i++)
		print_service(yaml, bench, i, backends);
	fclose(yaml);
	balancer_apply(dp, bench->title, text);
	free(text);
}

static void start_trace(struct balancer *balancer)
{
	struct tracer_options options = { .pin_dir = PINS "/bench", .rate = 100 };
	struct error error;

	address_parse_prefix("203.0.113.7", &options.client);
	if (tracer_open(&options, &balancer->tracer, &error))
		errx(1, "%s", error.text);
}

static struct lane open_lane(const struct balancer *balancer, const struct bench_case *bench)
{
	return case_lane("ringlb", dataplane_program_fd(balancer->dataplane), bench);
}

static void open_flows(const struct balancer *balancer, const struct bench_case *bench)
{
	struct lane idle = lane_open("idle", LANE_IDLE, &bench->traffic, false);
	struct lane lane = open_lane(balancer, bench);

	if (!lane.drops)
		lane_verify(&lane, &idle, LANE_BACKENDS - bench->joined - 1);
	if (bench->traffic.flows)
		lane_open_flows(&lane, 0, bench->traffic.flows);
	lane_close(&lane);
	lane_close(&idle);
}

/* A flood is timed when it has lasted long enough to fill whatever it can. */
static void fill(const struct balancer *balancer, const struct bench_case *bench)
{
	struct lane lane = open_lane(balancer, bench);

	lane_skip_to(&lane, 1U << 31);
	lane_time(&lane, FILLING_FLOOD);
	lane_close(&lane);
}

struct balancer balancer_open(const struct bench_case *bench)
{
	struct dataplane_options options = { .pin_dir = bench->traced ? PINS "/bench" : NULL };
	struct balancer balancer = { 0 };
	struct error error;

	if (bench->traced)
		mount_pins();
	if (dataplane_open(&options, &balancer.dataplane, &error))
		errx(1, "%s", error.text);
	serve(balancer.dataplane, bench, LANE_BACKENDS - bench->joined);
	open_flows(&balancer, bench);
	serve(balancer.dataplane, bench, LANE_BACKENDS);
	if (!bench->traffic.flows)
		fill(&balancer, bench);
	if (bench->traced)
		start_trace(&balancer);
	return balancer;
}

static void refuse_event(void *context, const struct traced_packet *packet)
{
	(void)context, (void)packet;
	errx(1, "the trace selected a packet");
}

void balancer_tick(struct balancer *balancer)
{
	struct error error;

	dataplane_tick(balancer->dataplane);
	if (balancer->tracer && tracer_poll(balancer->tracer, refuse_event, NULL, &error))
		errx(1, "%s", error.text);
}

void balancer_close(struct balancer *balancer)
{
	tracer_close(balancer->tracer);
	dataplane_close(balancer->dataplane);
	if (balancer->tracer)
		umount2(PINS, MNT_DETACH);
}
