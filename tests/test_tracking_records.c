/* What the flow table tells people and peers: listings, look-ups, drains, news and watches. */
#include "dataplane/watch_state.h"
#include "support/farm.h"

enum {
	FLOWS = 400,
	MINUTE = 60000
};

static int backend_of[FLOWS];

static void start(const char *tracking)
{
	farm_open(3, false);
	farm.tracking = tracking;
	farm_apply();
	for (int flow = 0; flow < FLOWS; flow++) {
		backend_of[flow] = farm_send(flow, FRAME_SYN);
		farm_send(flow, FRAME_ACK);
	}
}

static void assert_none_moves(void)
{
	for (int flow = 0; flow < FLOWS; flow++)
		assert_int_equal(farm_send(flow, FRAME_ACK), backend_of[flow]);
}

static void drain(int number)
{
	farm.backends[number].drain = true;
	farm_apply();
}

static uint32_t first_flow_of(int backend)
{
	uint32_t flow = 0;

	while (backend_of[flow] != backend)
		flow++;
	return flow;
}

static const struct flow_record *listed(uint32_t flow, uint8_t tcp_flags)
{
	struct flow_record wanted = farm_flow(flow, tcp_flags);
	const struct flow_record *records, *found = NULL;

	for (size_t i = farm_list(&records); i--;)
		if (address_equal(&records[i].client, &wanted.client) &&
		    records[i].client_port == wanted.client_port &&
		    records[i].protocol == wanted.protocol) {
			assert_null(found);
			found = &records[i];
			assert_true(address_equal(&found->destination, &wanted.destination));
			assert_int_equal(found->destination_port, wanted.destination_port);
		}
	return found;
}

static void every_record_is_listed_once_also_after_a_resize(void **state)
{
	static const uint8_t last[] = { FRAME_ACK, FRAME_ACK, FRAME_FIN | FRAME_ACK, FRAME_RST };
	static const enum flow_stage stages[] = { FLOW_OPEN, FLOW_OPEN, FLOW_CLOSING, FLOW_CLOSED };
	const struct flow_record *records;
	struct flow_counts counts;

	start("always");
	for (int flow = 0; flow < FLOWS; flow++)
		farm_send(flow, last[flow / 2 % 4]);
	farm_send(FLOWS, FRAME_SYN);
	farm_send(FLOWS + 1, FARM_UDP);
	farm_wait(1500);
	farm.max_flows = 3000;
	farm_restart();
	assert_int_equal(farm_list(&records), FLOWS + 2);
	for (int flow = 0; flow < FLOWS; flow++) {
		const struct flow_record *record = listed(flow, FRAME_ACK);

		assert_int_equal(record->backend, backend_of[flow]);
		assert_int_equal(record->stage, stages[flow / 2 % 4]);
		assert_in_range(record->age_ms, 1498, 1502);
	}
	assert_int_equal(listed(FLOWS, FRAME_SYN)->stage, FLOW_OPENING);
	assert_true(listed(FLOWS + 1, FARM_UDP)->probation);
	dataplane_sweep(farm.dataplane);
	flow_counts(farm.dataplane, &counts);
	assert_int_equal(counts.open, FLOWS / 2 + 2);
	assert_int_equal(counts.open,
			 farm_backend(0).flows + farm_backend(1).flows + farm_backend(2).flows);
	assert_int_equal(counts.open + counts.closing, farm_totals().flows);
	assert_int_equal(farm_backend(0).opened + farm_backend(1).opened + farm_backend(2).opened,
			 FLOWS + 2);
}

static void an_observation_lists_unrecorded_flows_and_leaves_nothing(void **state)
{
	const struct flow_record *records;
	size_t count = 0;

	start(NULL);
	flow_records_observe(farm.dataplane, 0, 1, 5000);
	farm_wait(100);
	assert_none_moves();
	farm_wait(4900);
	dataplane_sweep(farm.dataplane);
	for (int flow = 0; flow < FLOWS; flow++)
		count += backend_of[flow] == 1;
	assert_int_equal(farm_list(&records), count);
	assert_int_equal(listed(first_flow_of(1), FRAME_ACK)->backend, 1);
	farm_wait(5000);
	assert_none_moves();
	dataplane_sweep(farm.dataplane);
	assert_int_equal(farm_list(&records), 0);
}

static void an_observation_ends_no_watch_that_is_needed(void **state)
{
	start(NULL);
	drain(0);
	flow_records_observe(farm.dataplane, 0, -1, 2 * MINUTE);
	for (int round = 0; round < 6; round++) {
		farm_wait(MINUTE / 2);
		assert_none_moves();
	}
}

static struct flow_answer look_up(uint32_t flow)
{
	struct flow_record record = farm_flow(flow, FRAME_ACK);
	struct flow_query query = { 0, record.client, record.client_port, 0 };
	struct flow_answer answer;

	flow_records_lookup(farm.dataplane, farm.config, &query, &answer);
	return answer;
}

static void a_look_up_agrees_with_the_program(void **state)
{
	start(NULL);
	drain(0);
	for (int round = 0; round < 2; round++)
		for (int flow = 0; flow < FLOWS / 4; flow++) {
			struct flow_answer answer = look_up(flow);
			enum lb_choice moved = round ? LB_CHOICE_RECORD : LB_CHOICE_BASE;

			assert_int_equal(answer.backend, farm_send(flow, FRAME_ACK));
			assert_int_equal(answer.new_backend, farm_owner(flow));
			assert_int_equal(answer.choice, backend_of[flow] ? LB_CHOICE_OWNER : moved);
		}
}

static void a_drain_is_not_over_while_a_silent_connection_can_be_open(void **state)
{
	struct drain_outlook outlook;
	uint32_t flow;

	start(NULL);
	flow = first_flow_of(0);
	assert_int_equal(farm_outlook(0).wait, DRAIN_TAKES_FLOWS);
	drain(0);
	flow_drain_outlook(farm.dataplane, 0, 0, &outlook);
	assert_int_equal(outlook.wait, DRAIN_COUNTING);
	farm_wait(MINUTE - 1000);
	assert_int_equal(farm_outlook(0).wait, DRAIN_WATCH);
	assert_in_range(farm_outlook(0).left_ms, 1000, 3000);
	farm_send(flow, FRAME_ACK);
	farm_wait(10000);
	outlook = farm_outlook(0);
	assert_true(outlook.wait == DRAIN_OPEN_FLOWS && outlook.flows == 1);
	assert_in_range(outlook.left_ms, 50000, 52000);
	/* It is half closed, and still takes data. */
	for (int second = 0; second < 10; second++) {
		assert_int_equal(farm_send(flow, second ? FRAME_ACK : FRAME_FIN | FRAME_ACK), 0);
		farm_wait(1000);
		assert_int_equal(farm_outlook(0).wait, DRAIN_OPEN_FLOWS);
	}
	farm_wait(4000);
	assert_int_equal(farm_outlook(0).wait, DRAIN_EMPTY);
}

static size_t take_news(struct flow_record *out)
{
	size_t count = 0;

	for (size_t got = 1; got; count += got)
		got = flow_records_news(farm.dataplane, farm.config, out + count, 7);
	return count;
}

static void news_are_of_established_flows_and_come_a_few_times_in_a_timeout(void **state)
{
	static struct flow_record news[FLOWS + 7];
	size_t heard = 0;

	start("always");
	flow_records_share(farm.dataplane, true);
	assert_int_equal(take_news(news), 0);
	farm_send(FLOWS, FRAME_SYN);
	farm_send(FLOWS + 1, FARM_UDP);
	assert_int_equal(take_news(news), 0);
	farm_send(FLOWS, FRAME_ACK);
	farm_send(FLOWS + 1, FARM_UDP);
	farm_send(0, FRAME_RST);
	assert_int_equal(take_news(news), 3);
	for (int second = 0; second < 60; second++) {
		farm_wait(1000);
		assert_none_moves();
		heard += take_news(news);
	}
	assert_in_range(heard, FLOWS * (FLOW_NEWS_PARTS - 1), FLOWS * (FLOW_NEWS_PARTS + 1));
}

/* Becomes a standby that starts cold, with backend 0 already draining. */
static void fail_over(void)
{
	farm_close(NULL);
	farm_open(3, false);
	farm_wait(10 * MINUTE);
	drain(0);
}

static void a_peer_takes_over_in_a_watch_and_after_it(void **state)
{
	const struct flow_record *records;
	struct watch_state watches;
	size_t count;

	start(NULL);
	drain(0);
	farm_wait(MINUTE / 2);
	assert_int_equal(watch_state_export(farm.dataplane, 0, &watches), 0);
	fail_over();
	assert_int_equal(watch_state_import(farm.dataplane, 0, &watches), 0);
	watch_state_free(&watches);
	farm_wait(100);
	assert_in_range(flow_watch_left_ms(farm.dataplane, 0), MINUTE / 2, MINUTE / 2 + 2000);
	assert_none_moves();
	farm_wait(MINUTE * 3 / 4);
	assert_int_equal(flow_watch_left_ms(farm.dataplane, 0), 0);
	count = farm_list(&records);
	fail_over();
	assert_int_equal(flow_records_import(farm.dataplane, farm.config, records, count), 0);
	dataplane_sweep(farm.dataplane);
	farm_wait(100);
	dataplane_sweep(farm.dataplane);
	assert_true(listed(first_flow_of(0), FRAME_ACK)->remote);
	assert_none_moves();
	assert_false(listed(first_flow_of(0), FRAME_ACK)->remote);
}

static void only_a_later_first_hand_record_overrules_ours(void **state)
{
	struct flow_record theirs = farm_flow(0, FRAME_ACK);

	start("always");
	farm_wait(1000);
	theirs.backend = (backend_of[0] + 1) % 3;
	for (int round = 0; round < 3; round++) {
		theirs.age_ms = round ? -5000 : 5000;
		theirs.remote = round == 1;
		assert_int_equal(flow_records_import(farm.dataplane, farm.config, &theirs, 1), 0);
		assert_int_equal(look_up(0).backend, round == 2 ? theirs.backend : backend_of[0]);
	}
	farm_wait(MINUTE + 5000);
	assert_int_equal(farm_send(0, FRAME_ACK), theirs.backend);
}

static void a_peer_s_record_outlasts_a_change_of_geometry(void **state)
{
	struct flow_record theirs = farm_flow(FLOWS, FRAME_ACK);

	start("always");
	farm.hash_key = "second";
	farm_apply();
	theirs.backend = (farm_owner(FLOWS) + 1) % 3;
	for (int round = 0; round < 5; round++) {
		farm.hash_key = round ? "second" : "third";
		farm_apply();
		assert_int_equal(flow_records_import(farm.dataplane, farm.config, &theirs, 1), 0);
		farm_wait(MINUTE / 2);
	}
	assert_int_equal(farm_send(FLOWS, FRAME_ACK), theirs.backend);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(every_record_is_listed_once_also_after_a_resize),
		FARM_CASE(an_observation_lists_unrecorded_flows_and_leaves_nothing),
		FARM_CASE(an_observation_ends_no_watch_that_is_needed),
		FARM_CASE(a_look_up_agrees_with_the_program),
		FARM_CASE(a_drain_is_not_over_while_a_silent_connection_can_be_open),
		FARM_CASE(news_are_of_established_flows_and_come_a_few_times_in_a_timeout),
		FARM_CASE(a_peer_takes_over_in_a_watch_and_after_it),
		FARM_CASE(only_a_later_first_hand_record_overrules_ours),
		FARM_CASE(a_peer_s_record_outlasts_a_change_of_geometry),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
