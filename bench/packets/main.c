/* Times the balancer for each kind of traffic, beside a program that only wraps and, where
 * KATRAN_OBJ names its object, beside Katran. CHART names an SVG file to draw. Arguments narrow the
 * run to the cases whose title holds one of them. */
#include <bpf/libbpf.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "balancer.h"
#include "katran.h"
#include "statistics.h"
#include "two_cpus.h"

enum {
	ROUNDS = 15,
	PACKETS = 1000000,
	MILLION = 1000000,
	OPENED_IN_A_SECOND = 100000
};
enum contestant {
	IDLE,
	RINGLB,
	ONLY_WRAP,
	KATRAN,
	CONTESTANTS
};

#define ALWAYS "tracking: always"

static const struct bench_case cases[] = {
	{ "TCP, 1 flow", { TRAFFIC_TCP, 1, 1, false }, NULL, 0, 2, 3 },
	{ "TCP, 10,000 flows", { TRAFFIC_TCP, 10000, 1, false }, NULL, 0, 4, 6 },
	{ "TCP, 1,000,000 flows", { TRAFFIC_TCP, MILLION, 1, false }, NULL, 0, 10, 20 },
	{ "TCP, 1,000,000 flows, 10 just joined",
	  { TRAFFIC_TCP, MILLION, 1, false },
	  NULL,
	  10,
	  6,
	  12 },
	{ "TCP, 1,000,000 flows, " ALWAYS, { TRAFFIC_TCP, MILLION, 1, false }, ALWAYS, 0, 2, 3 },
	{ "SYN flood", { TRAFFIC_SYN_FLOOD, 0, 1, false }, NULL, 0, 2.5, 4 },
	{ "UDP, 10,000 flows", { TRAFFIC_UDP, 10000, 1, false }, NULL, 0, 2.5, 4 },
	{ "100 services, 10,000 flows", { TRAFFIC_TCP, 10000, 100, false }, NULL, 0, 2.5, 5 },
	{ "100 services with different tables",
	  { TRAFFIC_TCP, 10000, 100, false },
	  NULL,
	  0,
	  2.5,
	  5,
	  true },
	{ "SYN flood, 10 just joined", { TRAFFIC_SYN_FLOOD, 0, 1, false }, NULL, 10, 0, 0 },
	{ "SYN flood, " ALWAYS, { TRAFFIC_SYN_FLOOD, 0, 1, false }, ALWAYS, 0, 0, 0 },
	{ "l2, 10,000 flows", { TRAFFIC_TCP, 10000, 1, false }, "forward: l2", 0, 0, 0 },
	{ "GUE, 10,000 flows", { TRAFFIC_TCP, 10000, 1, false }, "forward: gue", 0, 0, 0 },
	{ "GUE, second chance, 10,000 flows",
	  { TRAFFIC_TCP, 10000, 1, false },
	  "forward: gue, second_chance: true",
	  0,
	  0,
	  0 },
	{ "IPv6, 10,000 flows", { TRAFFIC_TCP, 10000, 1, true }, NULL, 0, 0, 0 },
	{ "IPv6, GUE, 10,000 flows", { TRAFFIC_TCP, 10000, 1, true }, "forward: gue", 0, 0, 0 },
};
enum {
	CASES = sizeof(cases) / sizeof(*cases)
};

/* Katran stays loaded, with its flows open, while the cases share their traffic. */
static struct katran katran;
static struct lane katran_lane;

static bool same_traffic(const struct traffic *a, const struct traffic *b)
{
	return a->kind == b->kind && a->flows == b->flows && a->services == b->services;
}

/* Katran records at most 125,000 new flows a second on a CPU, so they are opened slowly. */
static void prepare_katran(const char *path, const struct traffic *traffic, struct lane *idle)
{
	if (katran.object && same_traffic(&katran_lane.traffic, traffic))
		return;
	lane_close(&katran_lane);
	katran_close(&katran);
	katran = katran_open(path, traffic);
	katran_lane = lane_open("Katran", katran.program, traffic, true);
	lane_verify(&katran_lane, idle, LANE_BACKENDS - 1);
	for (uint32_t done = 0; done < traffic->flows; done += OPENED_IN_A_SECOND) {
		uint32_t left = traffic->flows - done;

		usleep(done ? 1050000 : 0);
		lane_open_flows(&katran_lane, done,
				left < OPENED_IN_A_SECOND ? left : OPENED_IN_A_SECOND);
	}
}

static struct lane prepare_ringlb(struct dataplane *dp, const struct bench_case *bench,
				  struct lane *idle)
{
	bool wraps = !bench->keys || !strstr(bench->keys, "l2");
	struct lane lane;

	balancer_serve(dp, bench, LANE_BACKENDS - bench->joined);
	lane = lane_open("ringlb", dataplane_program_fd(dp), &bench->traffic, wraps);
	lane_verify(&lane, idle, LANE_BACKENDS - bench->joined - 1);
	if (bench->traffic.flows)
		lane_open_flows(&lane, 0, bench->traffic.flows);
	lane_close(&lane);
	balancer_serve(dp, bench, LANE_BACKENDS);
	return lane_open("ringlb", dataplane_program_fd(dp), &bench->traffic, wraps);
}

/* The contestants take turns in every round, so that a slow drift of the machine cancels. */
static struct bench_result race(struct lane lanes[CONTESTANTS])
{
	uint64_t misses = lanes[KATRAN].driver ? katran_misses(&katran) : 0;
	double times[CONTESTANTS][ROUNDS] = { 0 }, ratios[ROUNDS];

	for (int round = 0; round < ROUNDS; round++) {
		for (int turn = round; turn < round + CONTESTANTS; turn++)
			if (lanes[turn % CONTESTANTS].driver)
				times[turn % CONTESTANTS][round] =
					lane_time(&lanes[turn % CONTESTANTS], PACKETS);
		ratios[round] = times[KATRAN][round] / times[RINGLB][round];
	}
	misses = lanes[KATRAN].driver ? katran_misses(&katran) - misses : 0;
	return (struct bench_result){
		.idle = quantile(times[IDLE], ROUNDS, 0.5),
		.only_wrap = quantile(times[ONLY_WRAP], ROUNDS, 0.5),
		.katran = quantile(times[KATRAN], ROUNDS, 0.5),
		.ringlb = quantile(times[RINGLB], ROUNDS, 0.5),
		.ratio = quantile(ratios, ROUNDS, 0.5),
		.ratio_low = quantile(ratios, ROUNDS, 0.25),
		.ratio_high = quantile(ratios, ROUNDS, 0.75),
		.katran_missed = misses / (1.25 * PACKETS * ROUNDS),
	};
}

static struct bench_result run_case(const struct bench_case *bench, const char *katran_path)
{
	struct lane lanes[CONTESTANTS] = { [IDLE] = lane_open("idle", LANE_IDLE, &bench->traffic,
							      false) };
	struct dataplane *dp = balancer_open();
	struct dataplane_totals totals;
	struct bench_result result;

	if (katran_path && bench->must) {
		prepare_katran(katran_path, &bench->traffic, &lanes[IDLE]);
		lanes[KATRAN] = katran_lane;
	}
	if (!bench->traffic.ipv6) {
		lanes[ONLY_WRAP] = lane_open("only wrap", LANE_ONLY_WRAP, &bench->traffic, true);
		lane_verify(&lanes[ONLY_WRAP], &lanes[IDLE], 1);
	}
	lanes[RINGLB] = prepare_ringlb(dp, bench, &lanes[IDLE]);
	result = race(lanes);
	dataplane_sweep(dp);
	dataplane_totals(dp, &totals);
	result.flows_held = totals.flows;
	result.table_full = totals.flow_table_full;
	for (int i = 0; i < KATRAN; i++)
		lane_close(&lanes[i]);
	dataplane_close(dp);
	return result;
}

static void print_time(double nanoseconds)
{
	if (nanoseconds)
		printf(" %7.1f", nanoseconds);
	else
		printf(" %7s", "-");
}

static void print_result(const struct bench_case *bench, const struct bench_result *result)
{
	printf("%-40s", bench->title);
	print_time(result->idle);
	print_time(result->only_wrap);
	print_time(result->ringlb);
	printf(" %8" PRIu64 " %7" PRIu64, result->flows_held, result->table_full);
	print_time(result->katran);
	if (result->katran)
		printf(" %6.1f%% %5.1f (%4.1f-%4.1f)  %g, %g: %s", 100 * result->katran_missed,
		       result->ratio, result->ratio_low, result->ratio_high, bench->must,
		       bench->aim,
		       result->ratio >= bench->aim    ? "both met"
		       : result->ratio >= bench->must ? "target met"
						      : "MISSED");
	putchar('\n');
	fflush(stdout);
}

static bool is_wanted(const char *title, char **words)
{
	for (char **word = words; *word; word++)
		if (strstr(title, *word))
			return true;
	return !*words;
}

static const char *setting(const char *name)
{
	const char *value = getenv(name);

	return value && *value ? value : NULL;
}

int main(int argc, char **argv)
{
	struct bench_result results[CASES] = { 0 };
	bool two_cpus = sysconf(_SC_NPROCESSORS_ONLN) > 1;

	(void)argc;
	pin_to_cpu(two_cpus);
	if (!setting("KATRAN_OBJ"))
		puts("Katran is left out: KATRAN_OBJ does not name its object.");
	printf("Nanoseconds a packet, harness included; no NIC. Medians of %d rounds of %d "
	       "packets.\n"
	       "Katran records every flow. By default ringlb records UDP flows, and TCP flows only "
	       "where a\n"
	       "change has touched them; \"records\" is how many it held, \"no room\" the packets "
	       "it could not record.\n\n"
	       "%-40s %7s %7s %7s %8s %7s %7s %7s %17s  %s\n",
	       ROUNDS, PACKETS, "", "harness", "wrap", "ringlb", "records", "no room", "Katran",
	       "missed", "ratio (quartiles)", "target, aim");
	for (size_t i = 0; i < CASES; i++)
		if (is_wanted(cases[i].title, argv + 1)) {
			results[i] = run_case(&cases[i], setting("KATRAN_OBJ"));
			print_result(&cases[i], &results[i]);
		}
	if (two_cpus && is_wanted("Two CPUs", argv + 1)) {
		putchar('\n');
		two_cpus_report(&cases[1]);
		two_cpus_report(&cases[4]);
	}
	if (setting("CHART"))
		chart_draw(setting("CHART"), cases, results, CASES);
	return 0;
}
