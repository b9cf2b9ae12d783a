/* Random changes, traffic and silences against the real program. The model knows nothing of watches
 * or records: only that a flow stays on its backend while both live. Under pressure that holds for
 * flows that have sent two packets. SEEDS=N runs more seeds. */
#include <stdlib.h>

#include "support/farm.h"

enum {
	BACKENDS = 12,
	FLOWS = 500,
	STEPS = 160,
	FLOODING = 1000000
};

struct model_flow {
	bool open;
	int backend;
	uint64_t heard;
};

static struct {
	unsigned int seed, state;
	int step;
	struct model_flow flows[FLOWS];
	uint64_t sent, kept_elsewhere;
	bool pressure, persistent;
	uint32_t flooded;
} model;

static int draw(int choices)
{
	return rand_r(&model.state) % choices;
}

static bool is_udp(int flow)
{
	return flow % 4 >= 2 && flow % 8 < 4;
}

static bool is_alive(int backend)
{
	return backend >= 0 && farm.backends[backend].member &&
	       farm.backends[backend].health == HEALTH_UP;
}

static int send_packet(int flow, uint8_t flags)
{
	int backend = farm_send(flow, is_udp(flow) ? FARM_UDP : flags);

	model.sent += backend != FARM_DROPPED;
	model.flows[flow].heard = farm.now;
	return backend;
}

static void expect(int flow, int got, int wanted, const char *what)
{
	if (got != wanted)
		fail_msg("seed %u, step %d: %s flow %d went to %d, not to %s %d", model.seed,
			 model.step, is_udp(flow) ? "UDP" : "TCP", flow, got, what, wanted);
}

/* UDP has no SYN, so a new flow may be taken for an old one and join any backend that lives. So
 * may a persistent client's. */
static void start_flow(int flow)
{
	int backend = send_packet(flow, FRAME_SYN);

	if (!(is_udp(flow) || model.persistent) || !is_alive(backend))
		expect(flow, backend, farm_owner(flow), "the owner");
	model.flows[flow].backend = backend;
	model.flows[flow].open = backend != FARM_DROPPED;
	if (model.pressure && backend != FARM_DROPPED)
		expect(flow, send_packet(flow, FRAME_ACK), backend, "its backend");
}

static void continue_flow(int flow)
{
	struct model_flow *known = &model.flows[flow];
	bool closes = !is_udp(flow) && draw(30) == 0;
	int backend = send_packet(flow, closes ? FRAME_FIN | FRAME_ACK : FRAME_ACK);

	if (is_alive(known->backend))
		expect(flow, backend, known->backend, "its backend");
	else if (!is_alive(backend))
		expect(flow, backend, farm_owner(flow), "the owner");
	model.kept_elsewhere += backend != farm_owner(flow);
	known->open =
		!closes && backend != FARM_DROPPED && (is_udp(flow) || backend == known->backend);
	if (model.pressure && known->open && backend != known->backend)
		expect(flow, send_packet(flow, FRAME_ACK), backend, "its new backend");
	known->backend = backend;
}

static void forget_dead_flows(void)
{
	for (struct model_flow *flow = model.flows; flow < model.flows + FLOWS; flow++)
		if (flow->open && (farm.now - flow->heard > farm.idle_timeout ||
				   !farm.backends[flow->backend].member))
			flow->open = false;
}

/* A third of the flows speak only just before they would expire, however much has changed. */
static void make_traffic(uint32_t next_pause)
{
	for (int flow = 0; flow < FLOWS; flow++) {
		bool last_chance =
			farm.now + next_pause - model.flows[flow].heard > farm.idle_timeout;

		if (!model.flows[flow].open ? draw(6) == 0 : draw(200) == 0 && !is_udp(flow))
			start_flow(flow);
		else if (model.flows[flow].open && (flow % 3 ? draw(4) == 0 : last_chance))
			continue_flow(flow);
	}
}

/* Ten times `max_flows` of one kind, at a pace below or above the one at which packets are shed. */
static void make_flood(void)
{
	static const int kinds[][4] = { { FRAME_SYN, FARM_END },
					{ FRAME_ACK, FARM_END },
					{ FARM_UDP, FARM_END },
					{ FRAME_SYN, FRAME_ACK, FRAME_FIN | FRAME_ACK, FARM_END } };
	uint64_t before = farm_totals().outcomes[LB_FORWARDED];
	uint32_t count = 10 * farm.max_flows;

	farm_flood(FLOODING + model.flooded, count, kinds[draw(4)], draw(2) ? 100 : 2000, 0);
	model.flooded += count;
	model.sent += farm_totals().outcomes[LB_FORWARDED] - before;
}

static void change_backend(void)
{
	struct farm_backend *backend = &farm.backends[draw(BACKENDS)];
	int kind = draw(10);

	if (!backend->member || kind == 0)
		*backend = (struct farm_backend){ .member = !backend->member, .weight = 1 };
	else if (kind < 5)
		backend->drain = !backend->drain && draw(2);
	else if (kind < 8)
		backend->weight = draw(4);
	else
		backend->health = backend->health == HEALTH_UP ? HEALTH_DOWN : HEALTH_UP;
}

static void change_setting(void)
{
	static const char *const modes[] = { NULL, "on_change", "always" };

	switch (draw(9)) {
	case 0:
		farm.tracking = modes[draw(3)];
		break;
	case 1:
		farm.table_size = 509 + draw(1000);
		break;
	case 2:
		farm.hash_key = draw(2) ? "second" : NULL;
		break;
	case 3:
		farm.keys = draw(2) ? "hash_on: client" : NULL;
		break;
	case 4:
		farm.idle_timeout = draw(4) ? 1000 + draw(4000) : 400000;
		break;
	case 5:
		farm.slow_start = draw(3) * 1500;
		break;
	case 6:
		farm.name = draw(2) ? "renamed" : NULL;
		break;
	case 7:
		farm.max_flows = draw(4) ? farm.max_flows : 2000 + draw(20000);
		break;
	default:
		farm.other_services = draw(4) ? 0 : 12;
	}
}

/* What happens besides changes of backends. */
enum trouble {
	TROUBLE_NONE,
	TROUBLE_SETTINGS,
	TROUBLE_FLOODS,
	TROUBLE_PERSISTENCE /* it comes and goes */
};

static void run_seed(unsigned int seed, const char *tracking, enum trouble trouble)
{
	bool settings = trouble == TROUBLE_SETTINGS;

	farm_open(BACKENDS / 2, false);
	model = (typeof(model)){ .seed = seed,
				 .state = seed,
				 .pressure = trouble == TROUBLE_FLOODS };
	farm.max_flows = model.pressure ? 2 * FLOWS : 0;
	farm.tracking = tracking;
	farm.idle_timeout = 3000;
	farm_apply();
	for (model.step = 0; model.step < STEPS; model.step++) {
		uint32_t pause = draw(3) ? draw(200) : draw(900);
		bool calm = model.step % 80 >= 45; /* long enough for watches to settle and end */

		for (int changes = calm ? 0 : draw(3); changes > 0; changes--)
			if (settings && draw(3) == 0)
				change_setting();
			else
				change_backend();
		if (trouble == TROUBLE_PERSISTENCE && draw(15) == 0) {
			model.persistent = !model.persistent;
			farm.keys = model.persistent ? "persistence: 2s" : NULL;
		}
		if (settings && draw(80) == 0)
			farm_restart();
		farm_apply();
		if (model.pressure && draw(12) == 0)
			make_flood();
		forget_dead_flows();
		make_traffic(pause);
		farm_wait(pause);
		forget_dead_flows();
	}
	assert_true(model.kept_elsewhere > 100);
	assert_true(!model.pressure || farm_totals().flow_table_full > 0);
	assert_int_equal(farm_totals().outcomes[LB_FORWARDED], model.sent);
	farm.idle_timeout = 1000;
	farm_apply();
	farm_wait(8000);
	dataplane_sweep(farm.dataplane);
	assert_int_equal(farm_service().watched_slots, 0);
	assert_int_equal(farm_totals().flows, 0);
	farm_close(NULL);
}

static void run_seeds(const char *tracking, enum trouble trouble)
{
	unsigned int seeds = strtoul(getenv("SEEDS") ?: "2", NULL, 10);

	for (unsigned int seed = 1; seed <= seeds; seed++)
		run_seed(seed, tracking, trouble);
}

static void on_change_keeps_flows_through_changes_of_backends(void **state)
{
	run_seeds("on_change", TROUBLE_NONE);
	run_seed(3, "on_change",
		 TROUBLE_NONE); /* an owner is removed just after its slot's watch has ended */
}

static void always_keeps_flows_through_changes_of_backends(void **state)
{
	run_seeds("always", TROUBLE_NONE);
}

static void flows_outlast_changes_of_every_setting_and_restarts(void **state)
{
	run_seeds(NULL, TROUBLE_SETTINGS);
	run_seed(9, NULL, TROUBLE_SETTINGS); /* a flow comes back between two changes of geometry */
	run_seed(8, NULL, TROUBLE_SETTINGS); /* max_flows falls just as a watch settles */
}

static void established_flows_outlast_floods(void **state)
{
	run_seeds(NULL, TROUBLE_FLOODS);
	run_seeds("always", TROUBLE_FLOODS);
}

static void flows_outlast_persistence(void **state)
{
	run_seeds(NULL, TROUBLE_PERSISTENCE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(on_change_keeps_flows_through_changes_of_backends),
		FARM_CASE(always_keeps_flows_through_changes_of_backends),
		FARM_CASE(flows_outlast_changes_of_every_setting_and_restarts),
		FARM_CASE(established_flows_outlast_floods),
		FARM_CASE(flows_outlast_persistence),
	};

	farm_stay_on_one_cpu();
	return cmocka_run_group_tests(tests, NULL, NULL);
}
