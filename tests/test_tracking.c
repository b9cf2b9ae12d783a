/* The rules of tracking and slow start, one at a time. test_tracking_model.c mixes them. */
#include <stdlib.h>
#include <string.h>

#include "support/farm.h"

enum {
	FLOWS = 2000,
	MINUTE = 60000
};

static int backend_of[FLOWS];

static void open_flows(int members)
{
	farm_apply();
	for (int flow = 0; flow < FLOWS; flow++) {
		backend_of[flow] = farm_send(flow, FRAME_SYN);
		assert_int_equal(farm_send(flow, FRAME_ACK), farm_owner(flow));
		assert_in_range(backend_of[flow], 0, members - 1);
	}
}

static int count_moved(void)
{
	int moved = 0;

	for (int flow = 0; flow < FLOWS; flow++)
		moved += farm_send(flow, FRAME_ACK) != backend_of[flow];
	return moved;
}

static uint64_t records(void)
{
	dataplane_sweep(farm.dataplane);
	return farm_totals().flows;
}

static void add_backend(int number)
{
	farm.backends[number].member = true;
	farm_apply();
}

static void only_flows_that_a_change_touches_are_recorded(void **state)
{
	farm_open(9, false);
	open_flows(9);
	assert_int_equal(records(), 0);
	add_backend(9);
	assert_int_equal(count_moved(), 0);
	assert_in_range(farm_service().watched_slots, 102, 130);
	assert_in_range(records(), FLOWS / 14, FLOWS / 7);
}

static void never_keeps_no_flow_and_no_record(void **state)
{
	farm_open(3, false);
	farm.tracking = "never";
	open_flows(3);
	add_backend(3);
	assert_in_range(count_moved(), FLOWS / 5, FLOWS / 3);
	assert_int_equal(records() + farm_service().watched_slots, 0);
}

static void a_watch_lasts_while_its_flows_do_and_then_ends(void **state)
{
	farm_open(3, false);
	open_flows(3);
	farm.backends[0].drain = true;
	farm_apply();
	for (int round = 0; round < 5; round++) {
		farm_wait(MINUTE);
		assert_int_equal(count_moved(), 0);
	}
	assert_true(farm_service().watched_slots > 200);
	assert_true(records() > 0 && farm_backend(0).flows == records());
	farm_wait(MINUTE * 3 / 2);
	assert_int_equal(farm_service().watched_slots, 0);
	assert_int_equal(records(), 0);
}

static void a_new_syn_on_a_used_port_starts_afresh(void **state)
{
	farm_open(3, false);
	open_flows(3);
	farm.backends[0].drain = true;
	farm_apply();
	assert_int_equal(count_moved(), 0);
	for (int flow = 0; flow < FLOWS; flow++) {
		assert_int_not_equal(farm_send(flow, FRAME_SYN), 0);
		assert_int_equal(farm_send(flow, FRAME_ACK), farm_owner(flow));
	}
}

/* The replacement comes in the same change, and must not inherit the records. */
static void flows_of_a_removed_or_dead_backend_go_to_the_owner_at_once(void **state)
{
	farm_open(4, false);
	farm.tracking = "always";
	open_flows(4);
	farm.backends[0].member = false;
	farm.backends[1].health = HEALTH_DOWN;
	add_backend(4);
	for (int flow = 0; flow < FLOWS; flow++)
		assert_int_equal(farm_send(flow, FRAME_ACK),
				 backend_of[flow] < 2 ? farm_owner(flow) : backend_of[flow]);
}

static void a_syn_flood_evicts_no_established_flow(void **state)
{
	uint64_t elsewhere = 0;
	int handshake = 0;

	farm_open(2, false);
	farm.max_flows = FLOWS;
	open_flows(2);
	farm.backends[0].drain = farm.backends[1].drain = true;
	add_backend(2);
	assert_int_equal(count_moved(), 0);
	for (uint32_t flow = FLOWS; flow < 31 * FLOWS; flow++) {
		int backend = farm_send(flow, FRAME_SYN);

		elsewhere += backend != 2;
		farm_wait(flow % 50 == 0);
		/* A handshake that is under way in the flood completes too. */
		if (flow % 500 == 0)
			handshake = backend;
		else if (flow % 500 == 100)
			assert_int_equal(farm_send(flow - 100, FRAME_ACK), handshake);
	}
	assert_true(elsewhere <= farm_totals().flow_table_full && elsewhere < 100);
	assert_true(records() > 5 * FLOWS / 2);
	farm_wait(MINUTE / 2);
	assert_int_equal(count_moved(), 0);
	farm_wait(MINUTE);
	assert_int_equal(count_moved(), 0);
}

static void a_full_table_is_counted_and_breaks_nothing(void **state)
{
	farm_open(2, false);
	farm.max_flows = 100;
	open_flows(2);
	add_backend(2);
	for (int round = 0; round < 4; round++) {
		assert_int_equal(count_moved(), 0);
		farm_wait(MINUTE * 3 / 4);
	}
	assert_true(farm_totals().flow_table_full > 0);
	for (uint32_t flow = FLOWS; flow < 2 * FLOWS; flow++) {
		int backend = farm_send(flow, FRAME_SYN);

		assert_in_range(backend, 0, 2);
		assert_int_equal(farm_send(flow, FRAME_ACK), backend);
	}
	farm_wait(3 * MINUTE);
	assert_int_equal(records() + farm_service().watched_slots, 0);
}

static void max_flows_changes_without_losing_a_record_or_is_refused(void **state)
{
	struct error err;

	farm_open(3, false);
	farm.tracking = "always";
	open_flows(3);
	add_backend(3);
	for (farm.max_flows = 100000; farm.max_flows >= FLOWS; farm.max_flows /= 20) {
		farm_apply();
		assert_int_equal(records(), FLOWS);
		assert_int_equal(count_moved(), 0);
	}
	assert_int_not_equal(farm_try_apply(&err), 0);
	assert_non_null(strstr(err.text, "2000 flows now on record"));
	assert_int_equal(count_moved(), 0);
}

/* Under a long timeout a record's time is refreshed seldom. */
static void a_much_shorter_idle_timeout_keeps_busy_flows(void **state)
{
	farm_open(3, false);
	farm.idle_timeout = 60 * MINUTE;
	farm.tracking = "always";
	open_flows(3);
	add_backend(3);
	farm_wait(MINUTE);
	assert_int_equal(count_moved(), 0);
	farm.idle_timeout = 2000;
	farm_apply();
	assert_int_equal(count_moved(), 0);
}

static void slow_start_moves_each_slot_once_step_by_step(void **state)
{
	uint16_t before[4099];
	uint32_t slots = 0, steps = 0;

	farm_open(3, false);
	farm.table_size = 4099;
	farm.slow_start = 10000;
	open_flows(3);
	assert_in_range(farm_backend(0).slots, 1366, 1367);
	farm.backends[3].health = HEALTH_DOWN;
	add_backend(3);
	farm.backends[3].health = HEALTH_UP;
	for (int tenth = 0; tenth <= 100; tenth++) {
		memcpy(before, farm.table, sizeof(before));
		if (tenth == 0)
			farm_apply();
		else if (tenth == 40)
			farm_restart();
		farm_wait(tenth ? 100 : 0);
		for (uint32_t slot = 0; slot < farm.table_size; slot++)
			assert_true(farm.table[slot] == before[slot] || farm.table[slot] == 3);
		steps += farm_backend(3).slots != slots;
		slots = farm_backend(3).slots;
		assert_in_range(slots + 100, tenth * 10, tenth * 10 + 200);
	}
	farm_wait(100);
	assert_in_range(farm_backend(3).slots, 1024, 1025);
	assert_true(steps >= 30);
	assert_int_equal(count_moved(), 0);
}

static void without_a_verdict_a_known_backend_stays_and_a_new_one_waits(void **state)
{
	farm_open(2, false);
	farm.backends[1].health = HEALTH_DOWN;
	farm_apply();
	for (int i = 0; i < 3; i++)
		farm.backends[i] = (struct farm_backend){ .member = true,
							  .weight = 1,
							  .health = HEALTH_UNKNOWN };
	farm_restart();
	assert_int_equal(farm_backend(0).state, BACKEND_UP);
	assert_int_equal(farm_backend(1).state, BACKEND_DOWN);
	assert_int_equal(farm_backend(2).state, BACKEND_DOWN);
	assert_int_equal(farm_backend(0).slots, farm.config->services[0].table_size);
}

static void first_verdicts_before_any_traffic_start_no_watch_and_no_ramp(void **state)
{
	farm_open(3, false);
	farm.slow_start = MINUTE;
	for (int judged = 0; judged <= 3; judged++) {
		for (int i = 0; i < 3; i++)
			farm.backends[i].health = i < judged ? HEALTH_UP : HEALTH_UNKNOWN;
		farm_apply();
	}
	assert_int_equal(farm_service().watched_slots, 0);
	assert_in_range(farm_backend(2).slots, 340, 341);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(only_flows_that_a_change_touches_are_recorded),
		FARM_CASE(never_keeps_no_flow_and_no_record),
		FARM_CASE(a_watch_lasts_while_its_flows_do_and_then_ends),
		FARM_CASE(a_new_syn_on_a_used_port_starts_afresh),
		FARM_CASE(flows_of_a_removed_or_dead_backend_go_to_the_owner_at_once),
		FARM_CASE(a_syn_flood_evicts_no_established_flow),
		FARM_CASE(a_full_table_is_counted_and_breaks_nothing),
		FARM_CASE(max_flows_changes_without_losing_a_record_or_is_refused),
		FARM_CASE(a_much_shorter_idle_timeout_keeps_busy_flows),
		FARM_CASE(slow_start_moves_each_slot_once_step_by_step),
		FARM_CASE(without_a_verdict_a_known_backend_stays_and_a_new_one_waits),
		FARM_CASE(first_verdicts_before_any_traffic_start_no_watch_and_no_ramp),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
