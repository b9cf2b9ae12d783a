/* Times contestants in turns, and reports what came of it. */
#pragma once

#include <stddef.h>

#include "lane.h"

enum contestant {
	IDLE,
	RINGLB,
	BASELINE, /* another build of ringlb */
	KATRAN,
	CONTESTANTS
};

/* Medians over the rounds; ratios are formed within each round. 0: not measured. */
struct bench_result {
	const char *title;
	double must, aim;
	double idle, ringlb, katran;  /* nanoseconds, harness included */
	double gross, net;            /* Katran's time over ours, with and without the harness */
	double net_low, net_high;     /* quartiles */
	double change;                /* our time over the baseline's, without the harness */
	double katran_missed;         /* the share of its packets that found no record */
	uint64_t records, unrecorded; /* ours: flows held, and packets that found no room */
};

/* `time` gives a contestant's nanoseconds for a packet, or 0 if it does not take part. */
typedef double race_timer(void *context, enum contestant who, uint32_t packets);
struct bench_result race(race_timer *time, void *context);
/* How many packets race() has each contestant timed on. */
uint64_t race_packets(void);

/* Katran with the flows of this traffic open, or NULL without KATRAN_OBJ. It lasts until the next
 * call with other traffic. */
struct lane *race_katran(const struct traffic *traffic);
uint64_t race_katran_misses(void);

/* Whether the command line asks for this case. */
bool report_wants(const char *title);
void report_start(char **words);
/* Prints the result, and keeps it for the chart. */
void report_add(const struct bench_result *result);
void report_end(void);

void chart_draw(const char *path, const struct bench_result *results, size_t count);

/* A variable of the environment; NULL if it is unset or empty. */
const char *setting(const char *name);
const char *cpu_name(void);
