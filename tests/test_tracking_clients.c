/* Persistence, backups, and backends that keep their flows while they are down. */
#include "support/farm.h"

enum {
	CLIENTS = 200,
	PORTS = 16, /* so many flows in a row come from two clients, one in each family */
	MINUTE = 60000
};

static int backend_of[CLIENTS];

static uint32_t flow_of(int client, int port)
{
	return client / 2 * PORTS + port * 2 + client % 2;
}

static int connect_from(int client, int port)
{
	int backend = farm_send(flow_of(client, port), FRAME_SYN);

	assert_int_equal(farm_send(flow_of(client, port), FRAME_ACK), backend);
	return backend;
}

static void connect_all(void)
{
	farm_apply();
	for (int client = 0; client < CLIENTS; client++)
		backend_of[client] = connect_from(client, 0);
}

static void start(const char *keys)
{
	farm_open(3, false);
	farm.keys = keys;
	connect_all();
}

static void assert_clients_stay(int port)
{
	for (int client = 0; client < CLIENTS; client++) {
		assert_int_equal(connect_from(client, port), backend_of[client]);
		assert_int_equal(farm_send(flow_of(client, port), FARM_UDP), backend_of[client]);
	}
}

static void assert_flows_stay(uint8_t tcp_flags)
{
	for (int client = 0; client < CLIENTS; client++)
		assert_int_equal(farm_send(flow_of(client, 0), tcp_flags), backend_of[client]);
}

static void change_members(void)
{
	farm.backends[0].drain = farm.backends[3].member = true;
	farm_apply();
}

static void a_client_stays_until_it_has_been_silent(void **state)
{
	start("persistence: 5m");
	for (int client = 0; client < CLIENTS; client++)
		assert_int_equal(backend_of[client], farm_owner(flow_of(client, 0)));
	assert_clients_stay(1);
	change_members();
	farm.max_flows = 5000;
	farm.hash_key = "second";
	farm_restart();
	farm_wait(5 * MINUTE);
	assert_int_equal(farm_outlook(0).wait, DRAIN_CLIENTS);
	assert_clients_stay(2);
	farm_wait(5 * MINUTE + MINUTE / 2);
	assert_int_equal(farm_outlook(0).wait, DRAIN_EMPTY);
	for (int client = 0; client < CLIENTS; client++)
		assert_int_equal(connect_from(client, 3), farm_owner(flow_of(client, 3)));
}

static void a_busy_connection_keeps_its_client_known(void **state)
{
	farm_open(3, false);
	farm.keys = "persistence: 5s";
	farm.idle_timeout = 60 * MINUTE;
	connect_all();
	change_members();
	for (int round = 0; round < 100; round++) {
		farm_wait(round % 10 ? 70 : 4900);
		assert_flows_stay(FRAME_ACK);
	}
	farm_wait(5000);
	assert_clients_stay(1);
	farm_wait(MINUTE);
	assert_flows_stay(FRAME_ACK);
}

/* In both families the farm's clients differ in their last byte, and then in the one before. */
static void a_prefix_is_one_client(void **state)
{
	const struct flow_record *records;
	size_t clients = 0;

	start("persistence: 5m, persistence_prefix: {ipv4: 27, ipv6: 123}");
	for (int client = 0; client < CLIENTS; client++)
		assert_int_equal(backend_of[client],
				 farm_owner(flow_of(client / 64 * 64 + client % 2, 0)));
	for (size_t i = farm_list(&records); i--;) {
		const struct address *client = &records[i].client;

		if (records[i].kind != FLOW_CLIENT)
			continue;
		clients++;
		assert_int_not_equal(client->family, 0);
		assert_int_equal(client->bytes[address_size(client) - 1] % 32, 0);
	}
	assert_int_equal(clients, 2 * ((CLIENTS + 63) / 64));
}

static void a_flood_of_new_clients_displaces_none_that_has_connected(void **state)
{
	static const int floods[][2] = { { FRAME_SYN, FARM_END }, { FRAME_ACK, FARM_END } };

	farm_open(3, false);
	farm.keys = "persistence: 5m";
	farm.max_flows = 4 * CLIENTS;
	connect_all();
	change_members();
	for (int kind = 0; kind < 2; kind++)
		farm_flood(1000000 * (kind + 1), 40000, floods[kind], 100, 0);
	assert_true(farm_totals().flow_table_full > 0);
	farm_wait(2 * MINUTE);
	assert_clients_stay(1);
}

static void a_client_moves_once_when_its_backend_fails(void **state)
{
	start("persistence: 5m");
	farm.backends[0].health = HEALTH_DOWN;
	farm.backends[0].open_flows = OPEN_FLOWS_KEEP_TCP;
	farm_apply();
	for (int client = 0; client < CLIENTS; client++) {
		int was = backend_of[client];

		backend_of[client] = connect_from(client, 1);
		assert_int_equal(backend_of[client], was ?: farm_owner(flow_of(client, 1)));
		assert_int_equal(farm_send(flow_of(client, 0), FRAME_ACK), was);
	}
	farm.backends[0].health = HEALTH_UP;
	farm_apply();
	assert_clients_stay(2);
}

static void switching_persistence_on_and_off_moves_no_flow(void **state)
{
	int second[CLIENTS];

	start(NULL);
	for (int client = 0; client < CLIENTS; client++)
		second[client] = connect_from(client, 1);
	for (int round = 0; round < 8; round++) {
		farm.keys = round < 4 ? "persistence: 5m" : NULL;
		farm_apply();
		assert_flows_stay(FRAME_ACK);
		for (int client = 0; client < CLIENTS; client++) {
			if (round == 1)
				assert_int_equal(connect_from(client, 2), backend_of[client]);
			assert_int_equal(farm_send(flow_of(client, 1), FRAME_ACK), second[client]);
			if (round >= 1)
				assert_int_equal(farm_send(flow_of(client, 2), FRAME_ACK),
						 backend_of[client]);
		}
		farm_wait(MINUTE * 2 / 3);
	}
}

static void set_health(int count, enum backend_health health, enum open_flows open_flows)
{
	for (int i = 0; i < count; i++) {
		farm.backends[i].health = health;
		farm.backends[i].open_flows = open_flows;
	}
	farm_apply();
}

static void a_backup_keeps_its_flows_but_not_its_clients(void **state)
{
	farm_open(3, false);
	farm.keys = "persistence: 5m";
	farm.backends[2].backup = true;
	set_health(2, HEALTH_DOWN, OPEN_FLOWS_MOVE);
	connect_all();
	set_health(2, HEALTH_UP, OPEN_FLOWS_MOVE);
	for (int client = 0; client < CLIENTS; client++) {
		assert_int_equal(farm_send(flow_of(client, 0), FRAME_ACK), 2);
		assert_in_range(connect_from(client, 1), 0, 1);
	}
}

static void a_backend_that_is_down_can_keep_its_tcp_flows(void **state)
{
	start(NULL);
	assert_flows_stay(FARM_UDP);
	set_health(1, HEALTH_DOWN, OPEN_FLOWS_KEEP_ALL);
	assert_flows_stay(FARM_UDP);
	set_health(1, HEALTH_DOWN, OPEN_FLOWS_KEEP_TCP);
	for (int round = 0; round < 3; round++) {
		assert_flows_stay(FRAME_ACK);
		farm_wait(MINUTE * 2 / 3);
	}
	for (int client = 0; client < CLIENTS; client++) {
		assert_int_not_equal(farm_send(flow_of(client, 0), FARM_UDP), 0);
		assert_int_not_equal(connect_from(client, 1), 0);
	}
	set_health(3, HEALTH_DOWN, OPEN_FLOWS_KEEP_TCP);
	assert_flows_stay(FRAME_ACK);
	assert_int_equal(farm_send(flow_of(0, 2), FRAME_SYN), FARM_DROPPED);
}

static void a_failure_of_all_forgets_nothing(void **state)
{
	start(NULL);
	assert_flows_stay(FARM_UDP);
	set_health(3, HEALTH_DOWN, OPEN_FLOWS_MOVE);
	for (int client = 0; client < CLIENTS; client++) {
		assert_int_equal(farm_send(flow_of(client, 0), FRAME_ACK), FARM_DROPPED);
		assert_int_equal(farm_send(flow_of(client, 0), FARM_UDP), FARM_DROPPED);
	}
	dataplane_sweep(farm.dataplane);
	farm.backends[1].open_flows = farm.backends[2].open_flows = OPEN_FLOWS_KEEP_ALL;
	set_health(1, HEALTH_UP, OPEN_FLOWS_MOVE);
	assert_flows_stay(FRAME_ACK);
	assert_flows_stay(FARM_UDP);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		FARM_CASE(a_client_stays_until_it_has_been_silent),
		FARM_CASE(a_busy_connection_keeps_its_client_known),
		FARM_CASE(a_prefix_is_one_client),
		FARM_CASE(a_flood_of_new_clients_displaces_none_that_has_connected),
		FARM_CASE(a_client_moves_once_when_its_backend_fails),
		FARM_CASE(switching_persistence_on_and_off_moves_no_flow),
		FARM_CASE(a_backup_keeps_its_flows_but_not_its_clients),
		FARM_CASE(a_backend_that_is_down_can_keep_its_tcp_flows),
		FARM_CASE(a_failure_of_all_forgets_nothing),
	};

	farm_stay_on_one_cpu();
	return cmocka_run_group_tests(tests, NULL, NULL);
}
