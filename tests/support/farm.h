/* One service on the real program, on a clock that the test moves, for tests of what happens over
 * time. Backends and flows are numbers; frames take the path that attached ones take. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "dataplane/flow_records.h"
#include "dataplane/flow_report.h"
#include "support/frame.h"

enum {
	FARM_BACKENDS = 300,
	FARM_DROPPED = -1,
	FARM_END = -1,
	FARM_UDP = 0 /* in place of TCP flags */
};

struct farm_backend {
	bool member, drain, backup;
	enum backend_health health;
	enum open_flows open_flows;
	uint16_t weight;
	uint16_t generation; /* part of its address, so that a number can stand for a new backend */
};

/* Edit it, then call farm_apply(). Times are milliseconds; zeroes and NULL mean defaults. */
struct farm {
	struct farm_backend backends[FARM_BACKENDS];
	const char *name, *tracking, *hash_key, *keys;
	uint32_t idle_timeout, slow_start, table_size, max_flows;
	bool twin;          /* a second service, whose backends are the first three and always up */
	bool others_differ; /* in their backends */
	uint32_t other_services; /* they take room, and get no traffic */

	struct dataplane *dataplane;
	struct config *config;
	int number_of[FARM_BACKENDS]; /* by index in the configuration */
	uint16_t *table;
	uint64_t now;
	bool real_clock;
	char pin_dir[64];
};

extern struct farm farm;

/* Starts afresh with this many members, not yet applied. Skips the test without privilege. */
void farm_open(int members, bool real_clock);
/* As a NIC keeps a flow. Rates and notes of first packets are for each CPU. */
void farm_stay_on_one_cpu(void);
/* A teardown for cmocka. */
int farm_close(void **state);
/* As a new daemon would: adopts what is pinned, and applies. */
void farm_restart(void);

int farm_try_apply(struct error *err);
void farm_apply(void);
/* Ticks as the daemon does. */
void farm_wait(uint64_t milliseconds);

/* Returns the backend that got the packet. Odd flows are IPv6. Any thread may call it. */
int farm_send_on(int program, uint32_t flow, uint8_t tcp_flags);
int farm_send(uint32_t flow, uint8_t tcp_flags);
/* The owner of the flow's slot in the table in force. */
int farm_owner(uint32_t flow);

/* As the flow table lists it; `backend` is not filled in. */
struct flow_record farm_flow(uint32_t flow, uint8_t tcp_flags);
/* Lists all records, and gives their number. The array lasts until the next call. */
size_t farm_list(const struct flow_record **out);
/* Sends each of `count` flows these packets, which end in FARM_END, and moves the clock by a
 * millisecond after every `in_a_ms` flows. Returns how many first packets reached `backend`. */
uint32_t farm_flood(uint32_t first, uint32_t count, const int *packets, uint32_t in_a_ms,
		    int backend);

size_t farm_index(int number);
struct dataplane_totals farm_totals(void);
struct service_report farm_service(void);
struct backend_report farm_backend(int number);
/* After a sweep. */
struct drain_outlook farm_outlook(int number);

#define FARM_CASE(name) cmocka_unit_test_teardown(name, farm_close)
