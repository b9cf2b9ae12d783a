/* The agent's time for one packet. The kernel does not restore a packet between repeats, so it
 * times each run singly; the time for a frame that is not IP, mostly the clock's, is subtracted.
 * Cases take turns, so that a busy moment falls on all alike. */
#include <bpf/bpf.h>
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/agent_program.h"
#include "support/agent_host.h"

enum {
	ROUNDS = 50,
	BATCH = 1000,
	RUNS = ROUNDS * BATCH,
};

enum row {
	NOT_IP,
	PLAIN,
	IPIP,
	GUE,
	SYN,
	OWN,
	COOKIE,
	STRAY,
	ROW_COUNT,
};

static const char *const titles[ROW_COUNT] = {
	[PLAIN] = "not a tunnel",
	[IPIP] = "IP in IP",
	[GUE] = "GUE",
	[SYN] = "second chance: SYN",
	[OWN] = "second chance: own connection",
	[COOKIE] = "second chance: SYN cookie",
	[STRAY] = "second chance: handed on",
};

static struct frame frames[ROW_COUNT];
static uint32_t times[ROW_COUNT][RUNS];

static void build(enum row row, struct frame_spec spec)
{
	spec.destination_mac = agent_mac;
	frame_build(&frames[row], &spec);
}

static void build_frames(const struct agent_network *network)
{
	struct frame_spec own = agent_host_connect(network, AGENT_ESTABLISHED).segment;
	struct frame_spec cookie = agent_host_connect(network, AGENT_COOKIE_SENT).segment;
	struct frame_spec syn = own, stray = own;

	syn.tcp_flags = FRAME_SYN;
	stray.source_port = 9;
	build(NOT_IP, own);
	memset(frames[NOT_IP].bytes + 12, 0xff, 2);
	build(PLAIN, own);
	build(IPIP, agent_tunnel(network, FRAME_IPIP, 0, &own));
	build(GUE, agent_tunnel(network, FRAME_GUE, 0, &own));
	build(SYN, agent_tunnel(network, FRAME_GUE, 2, &syn));
	build(OWN, agent_tunnel(network, FRAME_GUE, 2, &own));
	build(COOKIE, agent_tunnel(network, FRAME_GUE, 2, &cookie));
	build(STRAY, agent_tunnel(network, FRAME_GUE, 2, &stray));
}

static uint32_t time_once(int program, const struct frame *frame)
{
	LIBBPF_OPTS(bpf_test_run_opts, options, .data_in = frame->bytes,
		    .data_size_in = frame->size);

	if (bpf_prog_test_run_opts(program, &options))
		err(EXIT_FAILURE, "cannot run the agent");
	return options.duration;
}

static int compare_times(const void *a, const void *b)
{
	uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;

	return (first > second) - (first < second);
}

/* The mean of the middle half: finer than the clock's steps, and free of interrupts. */
static double typical(uint32_t values[RUNS])
{
	double sum = 0;

	qsort(values, RUNS, sizeof(*values), compare_times);
	for (size_t i = RUNS / 4; i < RUNS * 3 / 4; i++)
		sum += values[i];
	return sum * 2 / RUNS;
}

static void check_outcomes(int program)
{
	struct agent_report report;
	struct error error;

	if (agent_program_read(program, &report, &error))
		errx(EXIT_FAILURE, "%s", error.text);
	agent_config_free(&report.config);
	if (report.packets[AGENT_HANDED_ON] != RUNS ||
	    report.packets[AGENT_DELIVERED] != (STRAY - IPIP) * RUNS)
		errx(EXIT_FAILURE, "the packets did not take the paths that were to be timed");
}

static void measure(const struct agent_network *network, double nanoseconds[ROW_COUNT])
{
	int program = agent_host_load(-1);

	build_frames(network);
	for (size_t round = 0; round < ROUNDS; round++)
		for (int row = 0; row < ROW_COUNT; row++)
			for (size_t i = 0; i < BATCH; i++)
				times[row][round * BATCH + i] = time_once(program, &frames[row]);
	check_outcomes(program);
	for (int row = PLAIN; row < ROW_COUNT; row++)
		nanoseconds[row] = typical(times[row]) - typical(times[NOT_IP]);
}

int main(void)
{
	double ipv4[ROW_COUNT], ipv6[ROW_COUNT];

	if (!agent_host_enter())
		errx(EXIT_FAILURE, "this benchmark needs root");
	measure(&agent_networks[0], ipv4);
	measure(&agent_networks[1], ipv6);
	printf("Nanoseconds in the agent for a TCP packet with no data; one flow, warm caches.\n"
	       "Sending a packet that is handed on is not included.\n\n%-30s %6s %6s\n",
	       "Packet", "IPv4", "IPv6");
	for (int row = PLAIN; row < ROW_COUNT; row++)
		printf("%-30s %6.0f %6.0f\n", titles[row], ipv4[row], ipv6[row]);
	return 0;
}
