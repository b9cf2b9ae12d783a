#include "race.h"

#include <string.h>
#include <unistd.h>

#include "katran.h"
#include "statistics.h"

enum {
	ROUNDS = 21,
	OPENED_IN_A_SECOND = 100000
};

static struct katran katran;
static struct lane katran_lane;

const char *setting(const char *name)
{
	const char *value = getenv(name);

	return value && *value ? value : NULL;
}

uint64_t race_packets(void)
{
	return ROUNDS * (setting("QUICK") ? 60000ULL : 200000ULL);
}

/* Katran records at most 125,000 new flows a second on a CPU, so they are opened slowly. */
static void open_katran(const struct traffic *traffic)
{
	struct lane idle = lane_open("idle", LANE_IDLE, traffic, false);

	katran = katran_open(setting("KATRAN_OBJ"), traffic);
	katran_lane = lane_open("Katran", katran.program, traffic, true);
	lane_verify(&katran_lane, &idle, LANE_BACKENDS - 1);
	lane_close(&idle);
	for (uint32_t done = 0; done < traffic->flows; done += OPENED_IN_A_SECOND) {
		uint32_t left = traffic->flows - done;

		usleep(done ? 1050000 : 0);
		lane_open_flows(&katran_lane, done,
				left < OPENED_IN_A_SECOND ? left : OPENED_IN_A_SECOND);
	}
}

struct lane *race_katran(const struct traffic *traffic)
{
	struct traffic plain = { traffic_is_udp(traffic) ? TRAFFIC_UDP : traffic->kind,
				 traffic->flows, traffic->services };
	const struct traffic *open = &katran_lane.traffic;

	if (!setting("KATRAN_OBJ") || traffic->ipv6)
		return NULL;
	if (!katran.object || open->kind != plain.kind || open->flows != plain.flows ||
	    open->services != plain.services) {
		lane_close(&katran_lane);
		katran_close(&katran);
		open_katran(&plain);
	}
	return &katran_lane;
}

uint64_t race_katran_misses(void)
{
	return katran.object ? katran_misses(&katran) : 0;
}

/* The contestants take turns in every round, so that a slow drift of the machine cancels. */
struct bench_result race(race_timer *time, void *context)
{
	double times[CONTESTANTS][ROUNDS], gross[ROUNDS], net[ROUNDS], change[ROUNDS];
	uint64_t misses = race_katran_misses();

	for (int round = 0; round < ROUNDS; round++) {
		double idle, ours;

		for (int turn = round; turn < round + CONTESTANTS; turn++)
			times[turn % CONTESTANTS][round] =
				time(context, turn % CONTESTANTS, race_packets() / ROUNDS);
		idle = times[IDLE][round];
		ours = times[RINGLB][round] - idle;
		gross[round] = times[KATRAN][round] / times[RINGLB][round];
		net[round] = times[KATRAN][round] ? (times[KATRAN][round] - idle) / ours : 0;
		change[round] = times[BASELINE][round] ? ours / (times[BASELINE][round] - idle) : 0;
	}
	return (struct bench_result){
		.idle = quantile(times[IDLE], ROUNDS, 0.5),
		.ringlb = quantile(times[RINGLB], ROUNDS, 0.5),
		.katran = quantile(times[KATRAN], ROUNDS, 0.5),
		.gross = quantile(gross, ROUNDS, 0.5),
		.net = quantile(net, ROUNDS, 0.5),
		.net_low = quantile(net, ROUNDS, 0.25),
		.net_high = quantile(net, ROUNDS, 0.75),
		.change = quantile(change, ROUNDS, 0.5),
		/* A quarter more are sent as a lead-in. */
		.katran_missed = (race_katran_misses() - misses) / (1.25 * race_packets()),
	};
}
