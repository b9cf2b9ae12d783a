/* Each kind of flood, at ten times `max_flows`, before and after a drain and in both modes. */
#include "support/farm.h"

enum {
	MAX_FLOWS = 1500,
	FLOOD = 10 * MAX_FLOWS,
	OLD = 600, /* flows from before the flood; half are UDP */
	FRESH = 100000,
	FLOODING = 1000000,
	IDLE = 20000,
	IN_A_MS = 1000, /* far past the rate at which first packets are recorded */
	DRAINED = 0,
};

static const int short_connection[] = { FRAME_SYN, FRAME_ACK, FRAME_FIN | FRAME_ACK, FRAME_ACK,
					FARM_END };
static const int reset_connection[] = { FRAME_SYN, FRAME_ACK, FRAME_RST, FARM_END };
static const int stray_ack[] = { FRAME_ACK, FARM_END };
static const int lone_syn[] = { FRAME_SYN, FARM_END };
static const int lone_datagram[] = { FARM_UDP, FARM_END };

static int backend_of[2 * OLD];
static uint32_t opened, flooded;

static uint8_t flags_of(uint32_t flow, uint8_t tcp_flags)
{
	return flow & 2 ? FARM_UDP : tcp_flags;
}

static void start(const char *tracking)
{
	farm_open(3, false);
	farm.tracking = tracking;
	farm.max_flows = MAX_FLOWS;
	farm.idle_timeout = IDLE;
	farm_apply();
	opened = flooded = 0;
}

static uint32_t flood(const int *packets, uint32_t count)
{
	flooded += count;
	return farm_flood(FLOODING + flooded - count, count, packets, IN_A_MS, DRAINED);
}

/* With a flood, some of its packets come between each flow's first two. */
static void open_flows(uint32_t count, const int *packets)
{
	for (uint32_t flow = opened; flow < opened + count; flow++) {
		backend_of[flow] = farm_send(flow, flags_of(flow, FRAME_SYN));
		assert_int_equal(backend_of[flow], farm_owner(flow));
		if (packets)
			flood(packets, 10);
		assert_int_equal(farm_send(flow, flags_of(flow, FRAME_ACK)), backend_of[flow]);
	}
	opened += count;
}

static void assert_none_moves(void)
{
	for (uint32_t flow = 0; flow < opened; flow++)
		assert_int_equal(farm_send(flow, flags_of(flow, FRAME_ACK)), backend_of[flow]);
}

static void drain(void)
{
	farm.backends[DRAINED].drain = true;
	farm_apply();
}

/* The old flows go on meanwhile, so the watch must have settled with all of them on record. */
static void assert_settles_and_drains(void)
{
	for (int second = 0; second < IDLE / 1000 + 2; second++) {
		if (second % 5 == 0)
			assert_none_moves();
		farm_wait(1000);
	}
	assert_int_equal(flow_watch_left_ms(farm.dataplane, 0), 0);
	assert_int_equal(farm_send(FRESH, FRAME_ACK), farm_owner(FRESH));
	assert_none_moves();
	assert_int_equal(farm_outlook(DRAINED).wait, DRAIN_OPEN_FLOWS);
	for (uint32_t flow = 0; flow < opened; flow++)
		if (!(flow & 2))
			farm_send(flow, FRAME_RST);
	farm_wait(IDLE + IDLE / 10);
	assert_int_equal(farm_outlook(DRAINED).wait, DRAIN_EMPTY);
	assert_int_equal(farm_service().watched_slots + farm_totals().flows, 0);
}

static void survives(const char *tracking, const int *packets)
{
	struct flow_pressure pressure;
	uint32_t misled;

	start(tracking);
	open_flows(OLD / 2, NULL);
	flood(packets, FLOOD);
	open_flows(OLD / 2, packets);
	drain();
	misled = flood(packets, 2 * FLOOD);
	/* A stray ACK cannot be told from a packet of an old flow. */
	assert_true(packets == stray_ack || !misled);
	assert_none_moves();
	open_flows(OLD / 2, packets);
	flood(packets, FLOOD);
	assert_none_moves();
	farm_wait(100);
	flow_pressure(farm.dataplane, &pressure);
	assert_int_equal(pressure.overloaded, packets != reset_connection);
	assert_true(packets == reset_connection || pressure.displaced + pressure.shed > MAX_FLOWS);
	assert_settles_and_drains();
	flow_pressure(farm.dataplane, &pressure);
	assert_false(pressure.overloaded);
	farm_close(NULL);
}

static void short_connections_defeat_no_drain(void **state)
{
	survives(NULL, short_connection);
	survives("always", short_connection);
	survives(NULL, reset_connection);
}

static void stray_acks_defeat_no_drain(void **state)
{
	survives(NULL, stray_ack);
	survives("always", stray_ack);
}

static void a_syn_flood_defeats_no_drain(void **state)
{
	survives(NULL, lone_syn);
	survives("always", lone_syn);
}

static void lone_datagrams_defeat_no_drain(void **state)
{
	survives(NULL, lone_datagram);
}

/* Such a flow looks like a stray ACK until its watch has settled. */
static void a_flow_heard_once_in_a_watch_is_kept_after_it(void **state)
{
	start(NULL);
	open_flows(OLD, NULL);
	drain();
	farm_wait(IDLE / 2);
	assert_none_moves();
	farm_wait(IDLE * 3 / 5);
	assert_int_equal(flow_watch_left_ms(farm.dataplane, 0), 0);
	farm_flood(FLOODING, FLOOD, lone_datagram, 50, DRAINED);
	assert_true(farm_totals().flow_table_full > 0);
	assert_none_moves();
}

static void a_watch_waits_for_flows_that_a_flood_has_displaced(void **state)
{
	start(NULL);
	open_flows(OLD, NULL);
	drain();
	farm_wait(IDLE * 3 / 4);
	assert_none_moves();
	farm_flood(FLOODING, 2 * FLOOD, stray_ack, 50, DRAINED);
	farm_restart();
	farm_wait(IDLE * 3 / 4);
	assert_none_moves();
}

/* Its SYN is shed, so nothing is on record when the change comes. */
static void a_handshake_in_a_flood_outlasts_a_change(void **state)
{
	start("always");
	flood(lone_syn, FLOOD);
	for (uint32_t flow = 0; flow < OLD; flow++)
		backend_of[flow] = farm_send(flow, FRAME_SYN);
	drain();
	for (uint32_t flow = 0; flow < OLD; flow++)
		assert_int_equal(farm_send(flow, FRAME_ACK), backend_of[flow]);
}

static void a_used_port_starts_afresh_in_a_flood(void **state)
{
	start("always");
	open_flows(OLD, NULL);
	drain();
	farm_wait(IDLE / 2);
	flood(lone_syn, FLOOD);
	for (uint32_t flow = 0; flow < OLD; flow += 4) {
		assert_int_equal(farm_send(flow, FRAME_SYN), farm_owner(flow));
		assert_int_equal(farm_send(flow, FRAME_ACK), farm_owner(flow));
	}
}

static void a_closed_port_that_is_used_again_in_a_flood_is_open(void **state)
{
	start("always");
	open_flows(OLD, NULL);
	for (uint32_t flow = 0; flow < OLD; flow++)
		farm_send(flow, flags_of(flow, FRAME_FIN | FRAME_ACK));
	farm_wait(1500);
	flood(lone_syn, FLOOD / 2);
	for (uint32_t flow = 0; flow < OLD; flow++)
		farm_send(flow, flags_of(flow, FRAME_SYN));
	flood(lone_syn, 3 * FLOOD);
	assert_none_moves();
	for (int round = 0; round < 3; round++) {
		farm_wait(IDLE / 2);
		assert_none_moves();
	}
	farm_wait(IDLE / 2);
	flood(lone_datagram, FLOOD);
	drain();
	assert_none_moves();
}

static void a_busy_half_closed_flow_outlasts_short_connections(void **state)
{
	start("always");
	open_flows(OLD / 10, NULL);
	drain();
	for (uint32_t flow = 0; flow < opened; flow++)
		farm_send(flow, flags_of(flow, FRAME_FIN | FRAME_ACK));
	for (uint32_t done = 0; done < FLOOD; done += 100) {
		farm_flood(FLOODING + done, 100, short_connection, 5, DRAINED);
		assert_none_moves();
	}
}

static void below_pressure_one_datagram_is_enough(void **state)
{
	start(NULL);
	for (uint32_t flow = 0; flow < 2 * OLD; flow++)
		backend_of[flow] = farm_send(flow, FARM_UDP);
	drain();
	farm_wait(IDLE);
	for (uint32_t flow = 0; flow < 2 * OLD; flow++)
		assert_int_equal(farm_send(flow, FARM_UDP), backend_of[flow]);
	assert_int_equal(farm_totals().flow_table_full, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(short_connections_defeat_no_drain),
		FARM_CASE(stray_acks_defeat_no_drain),
		FARM_CASE(a_syn_flood_defeats_no_drain),
		FARM_CASE(lone_datagrams_defeat_no_drain),
		FARM_CASE(a_flow_heard_once_in_a_watch_is_kept_after_it),
		FARM_CASE(a_watch_waits_for_flows_that_a_flood_has_displaced),
		FARM_CASE(a_handshake_in_a_flood_outlasts_a_change),
		FARM_CASE(a_used_port_starts_afresh_in_a_flood),
		FARM_CASE(a_closed_port_that_is_used_again_in_a_flood_is_open),
		FARM_CASE(a_busy_half_closed_flow_outlasts_short_connections),
		FARM_CASE(below_pressure_one_datagram_is_enough),
	};

	farm_stay_on_one_cpu();
	return cmocka_run_group_tests(tests, NULL, NULL);
}
