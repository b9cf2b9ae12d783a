/* Swaps, growth, counters and pinned state. */
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "dataplane/maps.h"
#include "dataplane/parts.h"
#include "dataplane/stored.h"
#include "support/farm.h"

enum {
	FLOWS = 1000
};

struct sender {
	int program, cpu;
	int allowed[2][FLOWS];
	volatile bool stop;
	volatile uint64_t sent, seen[2], wrong;
};

static void run_on(int cpu)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	sched_setaffinity(0, sizeof(set), &set);
}

static void *send_steadily(void *context)
{
	struct sender *sender = context;

	run_on(sender->cpu);
	for (uint32_t flow = 0; !sender->stop; flow = (flow + 1) % FLOWS) {
		int backend = farm_send_on(sender->program, flow, FRAME_ACK);

		sender->seen[0] += backend == sender->allowed[0][flow];
		sender->seen[1] += backend == sender->allowed[1][flow];
		sender->wrong +=
			backend != sender->allowed[0][flow] && backend != sender->allowed[1][flow];
		sender->sent++;
	}
	return NULL;
}

/* The two sets share no backend, and differ in the width of a table entry. */
static void choose_set(int set)
{
	for (int i = 0; i < FARM_BACKENDS; i++)
		farm.backends[i].member = set ? i >= 150 : i < 20;
	farm.table_size = set ? 4099 : 65537;
}

static void note_owners(int allowed[2][FLOWS])
{
	for (int set = 0; set < 2; set++) {
		choose_set(set);
		farm_apply();
		for (int flow = 0; flow < FLOWS; flow++)
			allowed[set][flow] = farm_owner(flow);
	}
}

static void a_packet_on_another_cpu_sees_one_table_or_the_other(void **state)
{
	static struct sender sender = { .cpu = 1 };
	cpu_set_t all;
	pthread_t thread;

	sched_getaffinity(0, sizeof(all), &all);
	if (!CPU_ISSET(0, &all) || !CPU_ISSET(1, &all))
		skip();
	farm_open(0, true);
	farm.tracking = "never";
	note_owners(sender.allowed);
	sender.program = dataplane_program_fd(farm.dataplane);
	run_on(0);
	assert_int_equal(pthread_create(&thread, NULL, send_steadily, &sender), 0);
	for (int swap = 0; swap < 300 || sender.seen[0] < 10000 || sender.seen[1] < 10000; swap++) {
		choose_set(swap % 2);
		farm_apply();
		if (sender.wrong)
			break;
	}
	sender.stop = true;
	pthread_join(thread, NULL);
	sched_setaffinity(0, sizeof(all), &all);
	assert_int_equal(dataplane_program_fd(farm.dataplane), sender.program);
	assert_int_equal(sender.wrong, 0);
	assert_int_equal(farm_totals().outcomes[LB_FORWARDED], sender.sent);
}

static void swap_for_ever(void)
{
	for (int set = 0;; set = !set) {
		choose_set(set);
		farm_apply();
	}
}

static void a_kill_in_the_middle_of_a_swap_leaves_one_whole_table(void **state)
{
	static int allowed[2][FLOWS];
	unsigned int seed = 1;

	farm_open(0, true);
	farm.tracking = "never";
	note_owners(allowed);
	for (int round = 0; round < 8; round++) {
		pid_t child = fork();
		int set;

		if (child == 0)
			swap_for_ever();
		usleep(5000 + rand_r(&seed) % 30000);
		kill(child, SIGKILL);
		waitpid(child, NULL, 0);
		set = farm_send(0, FRAME_ACK) == allowed[1][0];
		for (int flow = 0; flow < FLOWS; flow++)
			assert_int_equal(farm_send(flow, FRAME_ACK), allowed[set][flow]);
		farm_restart();
	}
}

static void a_change_rebuilds_only_the_tables_that_it_affects(void **state)
{
	farm_open(3, false);
	farm.other_services = 5;
	farm_apply();
	assert_int_equal(farm_totals().table_builds, 6);
	farm_apply();
	assert_int_equal(farm_totals().table_builds, 6);
	farm.backends[0].weight = 2;
	farm_apply();
	assert_int_equal(farm_totals().table_builds, 7);
}

static void a_table_that_is_shared_changes_for_one_service_only(void **state)
{
	uint16_t before[1021], after[1021];

	farm_open(3, false);
	farm.twin = true;
	farm_apply();
	dataplane_table(farm.dataplane, 1, before);
	assert_memory_equal(before, farm.table, sizeof(before));
	farm.backends[0].health = HEALTH_DOWN;
	farm_apply();
	farm_wait(200000);
	dataplane_table(farm.dataplane, 1, after);
	assert_memory_equal(before, after, sizeof(before));
	assert_memory_not_equal(before, farm.table, sizeof(before));
}

static void rings_built_side_by_side_give_each_service_its_own_table(void **state)
{
	static uint16_t table[CONFIG_DEFAULT_TABLE_SIZE];
	struct error err;

	farm_open(1, false);
	farm.other_services = 40;
	farm.others_differ = true;
	farm_apply();
	for (size_t i = 1; i <= farm.other_services; i++) {
		struct ring *ring;

		assert_int_equal(service_ring_new(&farm.config->services[i], &ring, &err), 0);
		dataplane_table(farm.dataplane, i, table);
		assert_memory_equal(table, ring_home(ring), sizeof(table));
		ring_free(ring);
	}
}

static void memory_follows_the_configuration_and_counters_go_on(void **state)
{
	static const uint32_t services[] = { 0, 400, 0 };
	uint64_t bytes[3];

	farm_open(1, false);
	for (int i = 0; i < 3; i++) {
		farm.other_services = services[i];
		farm_apply();
		assert_int_equal(farm_send(0, FRAME_ACK), 0);
		assert_int_equal(farm_backend(0).packets, i + 1);
		assert_int_equal(farm_backend(0).bytes, (i + 1) * 40);
		bytes[i] = farm_totals().map_bytes;
	}
	assert_true(bytes[1] > bytes[0] + (100 << 20));
	assert_true(bytes[2] < bytes[0] + (1 << 20));
}

static void tables_past_the_limit_are_refused_and_change_nothing(void **state)
{
	struct error err;

	farm_open(1, false);
	farm_apply();
	farm.other_services = 3000;
	farm.backends[0].drain = true;
	assert_int_equal(farm_try_apply(&err), -E2BIG);
	assert_non_null(strstr(err.text, "the limit is 512 MB"));
	assert_int_equal(farm_send(0, FRAME_SYN), 0);
}

/* More than twice as many backends pass through as there are seats, with and without sweeps. */
static void replacing_backends_for_ever_leaks_nothing(void **state)
{
	uint64_t bytes = 0;

	farm_open(FARM_BACKENDS, false);
	for (int round = 0; round < 2 * LB_MAX_SEATS / FARM_BACKENDS + 10; round++) {
		for (int i = 0; i < FARM_BACKENDS; i++)
			farm.backends[i].generation = round;
		farm_apply();
		if (round % 20 > 15)
			dataplane_sweep(farm.dataplane);
		assert_int_equal(farm_send(round, FRAME_SYN), farm_owner(round));
		assert_int_equal(farm_backend(farm_owner(round)).packets, 1);
		assert_int_equal(farm_service().packets, round + 1);
		if (round == 5)
			bytes = farm_totals().map_bytes;
	}
	assert_int_equal(farm_totals().map_bytes, bytes);
}

static void with_no_usable_backend_drops_are_counted(void **state)
{
	farm_open(2, false);
	farm.backends[0].weight = farm.backends[1].weight = 0;
	farm_apply();
	assert_int_equal(farm_send(0, FRAME_SYN), FARM_DROPPED);
	farm.backends[0].member = farm.backends[1].member = false;
	farm_apply();
	assert_int_equal(farm_send(1, FARM_UDP), FARM_DROPPED);
	assert_int_equal(farm_totals().outcomes[LB_DROP_NO_BACKEND], 2);
	assert_int_equal(farm_service().dropped, 2);
}

static void an_unknown_layout_is_refused_and_left_alone(void **state)
{
	struct dataplane_options options = { .pin_dir = farm.pin_dir };
	struct maps maps = { .datagrams = -1, .events = -1 };
	struct dataplane *second;
	struct error err;

	farm_open(1, false);
	farm_apply();
	assert_int_equal(maps_adopt(&maps, farm.pin_dir, &err), 0);
	((struct lb_header *)maps.arena.memory)->version = 99;
	assert_int_equal(dataplane_open(&options, &second, &err), -EPROTO);
	assert_non_null(strstr(err.text, "layout version 99"));
	assert_non_null(strstr(err.text, "ringlb detach"));
	assert_int_equal(farm_send(0, FRAME_SYN), 0);
	maps_close(&maps, NULL);
}

/* A release adopts what earlier ones pinned. If this fails, raise LB_LAYOUT_VERSION and migrate. */
static void the_pinned_layout_is_that_of_version_1(void **state)
{
	const size_t got[] = {
		offsetof(struct lb_header, root),
		offsetof(struct lb_header, secret),
		offsetof(struct lb_header, idle_ticks),
		offsetof(struct lb_address, service),
		offsetof(struct lb_service, table),
		offsetof(struct lb_service, id),
		offsetof(struct lb_service, base),
		offsetof(struct lb_service, tag_mask),
		offsetof(struct lb_backend, counter),
		offsetof(struct lb_backend, addresses),
		offsetof(struct stored_root, retired_packets),
		offsetof(struct stored_service, timers),
		offsetof(struct stored_service, history),
		offsetof(struct stored_seat, use),
		offsetof(struct stored_seat, origin),
		sizeof(struct lb_datagram),
		LB_FIRST_COUNTER,
		LB_DROP_NO_HEADROOM,
		offsetof(struct lb_header, key),
		LB_ARENA_GUARD,
		lb_address_sum(0x0001000200030004),
	};
	const size_t released[] = { 8,   32,  128, 24, 24, 36, 44, 88, 20,      32, 24,
				    128, 212, 17,  32, 48, 64, 15, 48, 1048704, 10 };

	assert_int_equal(LB_OLDEST_LAYOUT, 1);
	for (size_t i = 0; i < sizeof(got) / sizeof(*got); i++)
		assert_int_equal(got[i], released[i]);
}

static void the_pinned_layout_has_what_version_2_added(void **state)
{
	const size_t got[] = {
		offsetof(struct lb_header, program_digest),
		offsetof(struct lb_header, words),
		offsetof(struct lb_header, ingresses),
		offsetof(struct lb_header, tracked),
		offsetof(struct lb_index, words),
		offsetof(struct lb_service, features),
		offsetof(struct lb_service, words),
		offsetof(struct lb_backend, port),
		offsetof(struct lb_tally, opened),
		sizeof(struct stored_part),
		LB_FEATURE_PIECES,
		LB_RETURNED,
		LB_DROP_SEND_FAILED,
		lb_quic_place(0x123456789abcdef0, 3, 1000),
	};
	const size_t released[] = { 65664, 65920, 66176, 82560, 16, 31, 96,
				    28,    16,    16,    3,     5,  21, 831 };

	assert_int_equal(LB_LAYOUT_VERSION, 2);
	for (size_t i = 0; i < sizeof(got) / sizeof(*got); i++)
		assert_int_equal(got[i], released[i]);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(a_packet_on_another_cpu_sees_one_table_or_the_other),
		FARM_CASE(a_kill_in_the_middle_of_a_swap_leaves_one_whole_table),
		FARM_CASE(a_change_rebuilds_only_the_tables_that_it_affects),
		FARM_CASE(a_table_that_is_shared_changes_for_one_service_only),
		FARM_CASE(rings_built_side_by_side_give_each_service_its_own_table),
		FARM_CASE(memory_follows_the_configuration_and_counters_go_on),
		FARM_CASE(tables_past_the_limit_are_refused_and_change_nothing),
		FARM_CASE(replacing_backends_for_ever_leaks_nothing),
		FARM_CASE(with_no_usable_backend_drops_are_counted),
		FARM_CASE(an_unknown_layout_is_refused_and_left_alone),
		cmocka_unit_test(the_pinned_layout_is_that_of_version_1),
		cmocka_unit_test(the_pinned_layout_has_what_version_2_added),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
