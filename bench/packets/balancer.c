#include "balancer.h"

#include <err.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>

struct dataplane *balancer_open(void)
{
	struct dataplane *dp;
	struct error error;

	if (dataplane_open(&(struct dataplane_options){ 0 }, &dp, &error))
		errx(1, "%s", error.text);
	return dp;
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
		bench->traffic.kind == TRAFFIC_UDP ? "udp" : "tcp");
	for (uint32_t i = 1; i <= backends; i++)
		fprintf(yaml, "\"%s10.1.%u.%u\", ", ipv6 ? "2001:db8:b::" : "",
			bench->own_backends ? index : 0, i);
	fprintf(yaml, "], %s}\n", bench->keys ? bench->keys : "");
}

void balancer_serve(struct dataplane *dp, const struct bench_case *bench, uint32_t backends)
{
	uint32_t loopback = if_nametoindex("lo");
	struct dataplane_desired desired = { .describe = describe, .context = &loopback };
	struct config *config;
	struct error error;
	size_t size;
	char *text;
	FILE *yaml = open_memstream(&text, &size);

	fputs("services:\n", yaml);
	for (uint32_t i = 0; i < bench->traffic.services; i++)
		print_service(yaml, bench, i, backends);
	fclose(yaml);
	if (config_parse(bench->title, text, size, &config, &error))
		errx(1, "%s", error.text);
	desired.config = config;
	if (dataplane_apply(dp, &desired, &error))
		errx(1, "%s", error.text);
	config_free(config);
	free(text);
}
