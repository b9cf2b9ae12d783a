/* The life of NAT's records and ports: through changes, under pressure, and between peers. */
#include <linux/bpf.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/nat/table.h"
#include "support/nat_rig.h"

enum {
	MAX_FLOWS = 1024,
	MINUTE = 60000,
	MOST = 4000
};

static struct nat_link links[MOST];
static struct nat_connection found[MOST];

static void connect_many(size_t count)
{
	for (size_t i = 0; i < count; i++)
		links[i] = nat_connect(i % 4 ? FRAME_TCP : FRAME_UDP, 1 + i);
}

static void assert_all_carry(size_t count)
{
	nat.hurried = true;
	for (int round = 0; round < 4; round++) {
		for (size_t i = 0; i < count; i++)
			nat_assert_carries(&links[i]);
		nat_wait(100);
	}
}

static void close_link(struct nat_link *link)
{
	FROM_BACKEND(link, .tcp_flags = FRAME_FIN | FRAME_ACK);
	FROM_CLIENT(link, .tcp_flags = FRAME_FIN | FRAME_ACK);
}

static size_t scan(void)
{
	struct nat_cursor cursor = { 0 };
	size_t count = 0;

	while (!cursor.done)
		count += nat_scan(nat.dataplane, &cursor, found + count, 7);
	return count;
}

static const char *only_state(void)
{
	size_t count = scan();

	assert_in_range(count, 0, 1);
	return count ? nat_state_name(found) : "none";
}

static struct nat_backend_report report_of(int backend)
{
	struct nat_backend_report report;

	dataplane_sweep(nat.dataplane);
	nat_backend_report(nat.dataplane, 0, backend, &report);
	return report;
}

/* It has two entries for each record that is not free. */
static void assert_index_is_tidy(void)
{
	size_t entries = 0, records = 0;
	struct nat_table table;

	assert_true(nat_table_open(&table, nat.dataplane));
	for (size_t i = 0; i < (size_t)table.buckets * LB_NAT_WAYS; i++)
		entries += table.index[i / LB_NAT_WAYS].entries[i % LB_NAT_WAYS] != 0;
	for (size_t i = 0; i < table.size; i++)
		records += table.records[i].state != 0;
	assert_int_equal(entries, 2 * records);
}

/* Leaves fullnat the ports from 1024 to before 1024 + count. */
static void leave_ports(int count)
{
	char range[32];

	snprintf(range, sizeof(range), "%d 65535", 1024 + count);
	nat_set_sysctl("ip_local_port_range", range);
}

static void record_follows_tcp_from_both_sides(void)
{
	struct nat_link link = { 0 };

	nat_begin(&link);
	FROM_CLIENT(&link, .acknowledgement = 0);
	assert_string_equal(only_state(), "opening");
	FROM_BACKEND(&link, .tcp_flags = FRAME_SYN | FRAME_ACK, .sequence = NAT_RIG_BACKEND_ISN);
	FROM_CLIENT(&link, .acknowledgement = 12345);
	assert_string_equal(only_state(), "opening");
	nat_finish(&link);
	assert_string_equal(only_state(), "open");
	FROM_CLIENT(&link, .tcp_flags = FRAME_FIN | FRAME_ACK);
	assert_string_equal(only_state(), "closing");
	nat_wait(10 * MINUTE);
	nat_assert_carries(&link);
	FROM_BACKEND(&link, .tcp_flags = FRAME_FIN | FRAME_ACK);
	assert_string_equal(only_state(), "closed");
	assert_outcome(FROM_CLIENT(&link), LB_FORWARDED);
	nat_wait(MINUTE + 2000);
	assert_string_equal(only_state(), "none");
}

static void forged_segments_end_no_connection(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);

	FROM_CLIENT(&link, .tcp_flags = FRAME_SYN);
	assert_int_equal(nat.view.ip.source_port, link.source_port);
	assert_string_equal(only_state(), "open");
	FROM_CLIENT(&link, .tcp_flags = FRAME_RST);
	assert_string_equal(only_state(), "closed");
	FROM_BACKEND(&link);
	assert_string_equal(only_state(), "open");
}

static void either_side_keeps_a_connection_from_timing_out(void)
{
	struct nat_link link;

	NAT_CHANGE(.keys = "idle_timeout: 10s");
	link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	for (int i = 0; i < 100; i++) {
		nat_wait(i % 25 ? 300 : 9900);
		assert_true(i < 50 ? FROM_BACKEND(&link) == LB_RETURNED
				   : FROM_CLIENT(&link) == LB_FORWARDED);
	}
	nat_wait(10500);
	assert_outcome(FROM_BACKEND(&link), LB_PASSED);
	assert_outcome(FROM_CLIENT(&link), LB_REPLIED_RESET);
}

static void connections_outlast_changes(void)
{
	connect_many(60);
	NAT_CHANGE(.backends = "1:8080, 2:8080, 3:8080, 4:8080, 1:8081");
	assert_all_carry(60);
	NAT_CHANGE(.backends = "1:8080d, 2:8080d, 3:8080d, 4:8080", .keys = "hash_on: client",
		   .top_keys = "nat_source: [10.0.2.99, '2001:db8:2::99']");
	assert_all_carry(60);
	assert_int_equal(nat_connect(FRAME_TCP, 5000).backend, 3);
	NAT_CHANGE(.name = "renamed");
	assert_int_equal(scan(), 60);
	assert_all_carry(60);
}

static void connections_outlast_a_change_of_backend_port(void)
{
	NAT_CHANGE(.backends = "1, 2", .keys = "backend_port: 81");
	connect_many(8);
	NAT_CHANGE(.backends = "1, 2", .keys = "backend_port: 82");
	assert_all_carry(8);
}

static void connections_outlast_a_change_of_max_flows(void)
{
	const char *refusal;

	connect_many(600);
	NAT_CHANGE(.max_flows = 50000, .top_keys = "hash_key: another");
	assert_all_carry(600);
	refusal = nat_try_change(&(struct nat_setup){ .max_flows = 500 });
	assert_non_null(refusal);
	assert_non_null(strstr(refusal, "less than the 600"));
	NAT_CHANGE(.max_flows = 600);
	assert_all_carry(600);
	assert_int_equal(scan(), 600);
}

static void new_connection_on_a_used_port_avoids_a_draining_backend(void)
{
	struct nat_link link;

	NAT_CHANGE(.backends = "1");
	link = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	NAT_CHANGE(.backends = "1d, 2");
	close_link(&link);
	assert_int_equal(report_of(0).open, 0);
	assert_int_equal(nat_connect(FRAME_TCP, RIG_CLIENT_PORT).backend, 1);
}

static void backend_that_is_down_or_gone_ends_its_connections(void)
{
	struct nat_link tcp, udp;

	NAT_CHANGE(.backends = "1:80");
	tcp = nat_connect(FRAME_TCP, 1);
	udp = nat_connect(FRAME_UDP, 1);
	NAT_CHANGE(.backends = "1:80, 1:81", .down = 1, .open_flows = OPEN_FLOWS_KEEP_TCP);
	nat_assert_carries(&tcp);
	assert_outcome(nat_begin(&udp), LB_FORWARDED);
	assert_int_equal(udp.target_port, 81);
	NAT_CHANGE(.backends = "1:80, 1:81", .down = 1);
	assert_outcome(FROM_CLIENT(&tcp), LB_REPLIED_RESET);

	tcp = nat_connect(FRAME_TCP, 2);
	NAT_CHANGE(.backends = "1:80");
	assert_outcome(FROM_BACKEND(&tcp), LB_PASSED);
	assert_outcome(FROM_CLIENT(&tcp), LB_REPLIED_RESET);
	NAT_CHANGE(.backends = "1:80", .down = 1);
	assert_outcome(nat_begin(&tcp), LB_DROP_NO_BACKEND);
}

static void connections_wait_while_every_backend_is_down(void)
{
	connect_many(4);
	NAT_CHANGE(.down = 7);
	for (size_t i = 0; i < 4; i++)
		assert_outcome(FROM_CLIENT(&links[i]), LB_DROP_NO_BACKEND);
	nat_wait(5000);
	NAT_CHANGE();
	assert_all_carry(4);
}

static void persistent_client_keeps_its_backend_while_any_connection_talks(void)
{
	struct nat_link link;

	NAT_CHANGE(.backends = "1", .keys = "persistence: 10s");
	link = nat_connect(FRAME_TCP, 1);
	NAT_CHANGE(.backends = "1d, 2", .keys = "persistence: 10s");
	for (int i = 0; i < 100; i++) {
		nat_wait(300);
		FROM_CLIENT(&link);
	}
	assert_int_equal(nat_connect(FRAME_TCP, 2).backend, 0);
	nat_wait(12000);
	assert_int_equal(nat_connect(FRAME_TCP, 3).backend, 1);
}

static void shortcuts_end_with_their_connection(void)
{
	struct nat_link first, second;

	NAT_CHANGE(.backends = "1");
	leave_ports(1);
	first = nat_connect(FRAME_TCP, 1);
	nat_assert_carries(&first);
	FROM_CLIENT(&first, .tcp_flags = FRAME_RST);
	FROM_BACKEND(&first);
	assert_string_equal(only_state(), "open");
	nat_assert_carries(&first);
	close_link(&first);
	second = nat_connect(FRAME_TCP, 2);
	assert_int_equal(second.source_port, first.source_port);
	nat_assert_carries(&second);
	assert_outcome(FROM_CLIENT(&first), LB_REPLIED_RESET);
	NAT_CHANGE(.backends = "1, 2", .down = 1);
	assert_outcome(FROM_CLIENT(&second), LB_REPLIED_RESET);
}

static void busy_connection_is_not_idle_and_outlasts_a_shorter_timeout(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, 1);

	nat_assert_carries(&link);
	for (int i = 0; i < 20; i++) {
		nat_wait(1000);
		FROM_CLIENT(&link);
	}
	nat_wait(500);
	assert_int_equal(scan(), 1);
	assert_in_range(found->idle_ms, 400, 600);
	NAT_CHANGE(.keys = "idle_timeout: 2s");
	for (int i = 0; i < 40; i++) {
		assert_outcome(FROM_CLIENT(&link), LB_FORWARDED);
		nat_wait(1000);
		assert_int_equal(scan(), 1);
	}
}

static void headers_outside_the_first_buffer_are_translated(void)
{
	struct nat_link link;

	nat.first_buffer = 14;
	if (!nat_can_split_frames())
		skip();
	link = nat_connect(FRAME_TCP, 1);
	nat_assert_carries(&link);
	link.port = 2;
	assert_outcome(FROM_CLIENT(&link, .payload_size = 100), LB_REPLIED_RESET);
}

static void connection_waits_for_its_next_hop(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, 1);

	NAT_CHANGE(.unresolved = 7);
	assert_outcome(FROM_CLIENT(&link), LB_DROP_NO_NEXT_HOP);
	assert_outcome(FROM_BACKEND(&link), LB_RETURNED);
	assert_outcome(nat_begin(&(struct nat_link){ .port = 2 }), LB_DROP_NO_NEXT_HOP);
	NAT_CHANGE();
	nat_assert_carries(&link);
}

static void one_client_port_reaches_a_backend_by_two_addresses(void)
{
	struct nat_link first, second = { .address = nat.other_address };

	NAT_CHANGE(.backends = "1");
	first = nat_connect(FRAME_TCP, RIG_CLIENT_PORT);
	assert_outcome(nat_begin(&second), LB_FORWARDED);
	nat_finish(&second);
	assert_int_not_equal(second.source_port, first.source_port);
	nat_assert_carries(&first);
	nat_assert_carries(&second);
}

/* A real client's handshake has a few packets of the flood inside it. */
static void survive(enum frame_protocol protocol, bool completes_blindly)
{
	struct nat_link real = { 0 };

	for (int i = 0; i < 10 * MAX_FLOWS; i++) {
		struct nat_link forged = { protocol, nat.other_client, .port = 1 + i };

		assert_outcome(nat_begin(&forged), LB_FORWARDED);
		if (completes_blindly) {
			FROM_BACKEND(&forged, .tcp_flags = FRAME_SYN | FRAME_ACK,
				     .sequence = NAT_RIG_BACKEND_ISN);
			FROM_CLIENT(&forged, .acknowledgement = i);
		}
		if (i % 500 == 0) {
			real = (struct nat_link){ .port = 10000 + i / 500 + 100 * protocol };
			assert_outcome(nat_begin(&real), LB_FORWARDED);
		} else if (i % 500 == 20) {
			nat_finish(&real);
			close_link(&real);
		}
		if (i % 8 == 0)
			nat_wait(1);
	}
}

static void flood_evicts_no_established_connection(void)
{
	connect_many(MAX_FLOWS / 2);
	survive(FRAME_TCP, true);
	survive(FRAME_UDP, false);
	assert_all_carry(MAX_FLOWS / 2);
	assert_index_is_tidy();
}

static void flood_takes_no_established_connections_port(void)
{
	NAT_CHANGE(.backends = "1");
	leave_ports(300);
	connect_many(100);
	survive(FRAME_TCP, false);
	assert_all_carry(100);
}

static void table_holds_max_flows_and_then_names_the_drop(void)
{
	size_t count = MAX_FLOWS, refused = 0;

	connect_many(MAX_FLOWS);
	for (int port = 2000; port < 2000 + MAX_FLOWS; port++) {
		enum lb_outcome outcome;

		links[count] = (struct nat_link){ .port = port };
		outcome = nat_begin(&links[count]);
		if (outcome == LB_FORWARDED)
			nat_finish(&links[count++]);
		else
			assert_outcome(outcome, LB_DROP_NAT_TABLE_FULL);
		refused += outcome != LB_FORWARDED;
	}
	assert_true(refused > MAX_FLOWS * 3 / 4);
	assert_all_carry(count);
	for (size_t i = 1; i < 400; i += 2)
		close_link(&links[i]);
	nat_connect(FRAME_TCP, 9999);
}

static void short_connections_never_fill_the_table(void)
{
	for (int i = 0; i < 5 * MAX_FLOWS; i++) {
		struct nat_link link = nat_connect(FRAME_TCP, 1 + i);

		close_link(&link);
	}
}

static void ports_run_out_for_each_source_backend_and_port(void)
{
	struct nat_link extra = { .port = 999 };

	NAT_CHANGE(.backends = "1:80");
	leave_ports(40);
	for (int i = 0; i < 40; i++) {
		links[i] = nat_connect(FRAME_TCP, 1 + i);
		assert_in_range(links[i].source_port, 1024, 1063);
	}
	assert_outcome(nat_begin(&extra), LB_DROP_NAT_NO_PORT);
	assert_int_equal(report_of(0).ports_used, 40);
	assert_int_equal(report_of(0).ports, 40);
	assert_all_carry(40);
	nat_connect(FRAME_UDP, 1);

	close_link(&links[17]);
	assert_int_equal(nat_connect(FRAME_TCP, 100).source_port, links[17].source_port);
	NAT_CHANGE(.backends = "1:80d, 1:81");
	assert_int_equal(nat_connect(FRAME_TCP, 101).target_port, 81);
}

static void every_source_is_used(void)
{
	int uses[2] = { 0 };

	NAT_CHANGE(.backends = "1", .top_keys =
					    "nat_source: [10.0.2.98, 10.0.2.99, '2001:db8:2::98', "
					    "'2001:db8:2::99']");
	for (int i = 0; i < 20; i++) {
		links[i] = nat_connect(FRAME_TCP, 1 + i);
		uses[0] += !strcmp(links[i].source, nat_host(98));
		uses[1] += !strcmp(links[i].source, nat_host(99));
	}
	assert_int_equal(uses[0], 10);
	assert_int_equal(uses[1], 10);
	assert_int_equal(report_of(0).ports, 2 * (32768 - 1024));
	assert_all_carry(20);
}

static void port_that_has_rested_longest_is_next(void)
{
	NAT_CHANGE(.backends = "1");
	leave_ports(50);
	for (int i = 0; i < 150; i++) {
		links[i] = nat_connect(FRAME_TCP, 1 + i);
		close_link(&links[i]);
		nat_wait(30);
		if (i >= 50)
			assert_int_equal(links[i].source_port, links[i - 50].source_port);
	}
}

static void ports_keep_clear_of_the_hosts(void)
{
	struct nat_link link = { 0 };

	assert_int_equal(nat_ports_of_host(), 32768 - 1024);
	leave_ports(0);
	assert_int_equal(nat_ports_of_host(), 0);
	assert_outcome(nat_begin(&link), LB_DROP_NAT_NO_PORT);
	nat_set_sysctl("ip_local_reserved_ports", "22,5000-5002");
	assert_int_equal(nat_ports_of_host(), 3);
	assert_in_range(nat_connect(FRAME_TCP, 1).source_port, 5000, 5002);
	nat_set_sysctl("ip_local_reserved_ports", "");
	NAT_CHANGE(.top_keys = "nat_source: [10.0.2.99, '2001:db8:2::99']");
	assert_string_equal(nat_connect(FRAME_TCP, 2).source, nat_host(99));
}

static void source_may_be_a_service_address(void)
{
	char keys[100], other[200];

	snprintf(keys, sizeof(keys), "nat_source: ['%s']", nat.address);
	snprintf(other, sizeof(other),
		 "{name: low, address: '%s', port: 1024-1030, protocol: [tcp, udp], "
		 "table_size: 251, backends: ['%s']}",
		 nat.address, nat_host(29));
	NAT_CHANGE(.backends = "1", .top_keys = keys, .other_services = other);
	nat_set_sysctl("ip_local_port_range", "2100 65535");
	nat.hurried = true;
	for (int i = 0; i < 1076; i++) {
		links[0] = nat_connect(FRAME_TCP, 1 + i);
		assert_in_range(links[0].source_port, 1031, 2099);
		nat_assert_carries(&links[0]);
		close_link(&links[0]);
	}
}

static void handshakes_with_no_answer_are_counted(void)
{
	NAT_CHANGE(.backends = "1");
	for (uint16_t port = 1; port <= 5; port++)
		nat_begin(&(struct nat_link){ .port = port });
	assert_int_equal(report_of(0).unanswered, 0);
	nat_wait(1500);
	nat_connect(FRAME_TCP, 6);
	assert_int_equal(report_of(0).unanswered, 5);
	assert_int_equal(report_of(0).answered, 1);
	assert_int_equal(report_of(0).open, 6);
	assert_int_equal(nat_flow_count(nat.dataplane), 6);
}

static void connection_is_listed_as_both_ends_see_it(void)
{
	struct nat_link link = nat_connect(FRAME_UDP, RIG_CLIENT_PORT);
	struct nat_connection one;

	nat_wait(1500);
	assert_int_equal(scan(), 1);
	assert_true(
		nat_lookup(nat.dataplane, IPPROTO_UDP, &found->client, &found->destination, &one));
	assert_int_equal(one.backend, link.backend);
	assert_string_equal(ADDRESS_TEXT(&one.client.address), nat.client);
	assert_int_equal(one.client.port, RIG_CLIENT_PORT);
	assert_string_equal(ADDRESS_TEXT(&one.source.address), link.source);
	assert_int_equal(one.source.port, link.source_port);
	assert_string_equal(ADDRESS_TEXT(&one.target.address), link.target);
	assert_in_range(one.idle_ms, 1490, 1510);
	assert_false(nat_lookup(nat.dataplane, IPPROTO_TCP, &one.client, &one.destination, &one));
}

static void imported_connections_work_even_if_the_backend_speaks_first(void)
{
	connect_many(100);
	assert_int_equal(scan(), 100);
	nat_wait(60 * MINUTE);
	for (int i = 0; i < 100; i += 2)
		memcpy(found[i].way_back.interface, "elsewhere0", sizeof("elsewhere0"));
	assert_int_equal(nat_import(nat.dataplane, found, 100), 100);
	for (int i = 0; i < 100; i++) {
		assert_outcome(FROM_BACKEND(&links[i]), LB_RETURNED);
		assert_memory_equal(nat.view.destination_mac, frame_router_mac, 6);
	}
	assert_all_carry(100);
	assert_int_equal(scan(), 100);
	assert_false(found->progress & NAT_REMOTE);
}

static void import_displaces_only_a_weaker_or_older_connection(void)
{
	struct nat_link link = nat_connect(FRAME_TCP, 1);
	struct nat_connection rival;

	scan();
	rival = *found;
	rival.client.port = 2;
	rival.idle_ms = 5000;
	assert_int_equal(nat_import(nat.dataplane, &rival, 1), 0);
	rival.idle_ms = -5000;
	rival.progress |= NAT_REMOTE;
	assert_int_equal(nat_import(nat.dataplane, &rival, 1), 0);
	nat_assert_carries(&link);
	close_link(&link);
	assert_int_equal(nat_import(nat.dataplane, &rival, 1), 1);
	link.port = 2;
	nat_assert_carries(&link);
	rival.backend = 99;
	assert_int_equal(nat_import(nat.dataplane, &rival, 1), 0);
}

static void peers_hear_of_what_matters(void)
{
	struct nat_link link = { 0 };
	size_t refreshes = 0;

	nat_share(nat.dataplane, &(struct nat_sharing){ .note_changes = true });
	nat_changes(nat.dataplane, found, MOST);
	nat_begin(&link);
	assert_int_equal(nat_changes(nat.dataplane, found, MOST), 0);
	nat_finish(&link);
	assert_int_equal(nat_changes(nat.dataplane, found, MOST), 1);
	for (int second = 0; second < 900; second += 5) {
		nat_wait(5000);
		FROM_BACKEND(&link);
		refreshes += nat_changes(nat.dataplane, found, MOST);
	}
	assert_in_range(refreshes, 7, 17);
	FROM_CLIENT(&link, .tcp_flags = FRAME_RST);
	assert_int_equal(nat_changes(nat.dataplane, found, MOST), 1);
	assert_string_equal(nat_state_name(found), "closed");
}

static void peers_take_different_ports(void)
{
	for (uint8_t index = 0; index < 3; index++) {
		nat_share(nat.dataplane, &(struct nat_sharing){ index, 3, .catching_up = true });
		nat_wait(100);
		for (int i = 0; i < 20; i++)
			assert_int_equal(nat_connect(FRAME_TCP, 1 + 20 * index + i).source_port % 3,
					 index);
	}
	assert_outcome(FROM_CLIENT(&(struct nat_link){ 0 }), LB_DROP_NAT_NO_CONNECTION);
}

/* One of several CPUs that open and close connections at once. */
struct racer {
	pthread_t thread;
	const char *client;
	struct frame in, out;
	struct frame_view view;
	unsigned int completed, misled;
};

static bool race_frame(struct racer *racer, struct frame_spec spec)
{
	struct dataplane_run run = { racer->in.bytes, frame_build(&racer->in, &spec)->size,
				     .out = racer->out.bytes };
	struct error err;

	return !dataplane_run(nat.dataplane, &run, NULL, &err) && run.action == XDP_TX &&
	       !frame_parse(racer->out.bytes, run.out_size, &racer->view) &&
	       racer->view.ip.tcp_flags == spec.tcp_flags;
}

/* A handshake may lose its port to the other CPU. An established connection may not. */
static void race_connection(struct racer *racer, uint16_t port)
{
	struct nat_link link = { .client = racer->client, .port = port };
	struct frame_spec spec = { .tcp_flags = FRAME_SYN };

	if (!race_frame(racer, nat_as_sent(&link, spec)))
		return;
	memcpy(link.source, racer->view.ip.source, sizeof(link.source));
	memcpy(link.target, racer->view.ip.destination, sizeof(link.target));
	link.source_port = racer->view.ip.source_port;
	link.target_port = racer->view.ip.destination_port;
	spec.tcp_flags = FRAME_SYN | FRAME_ACK;
	race_frame(racer, nat_as_answered(&link, spec));
	spec.tcp_flags = FRAME_ACK;
	if (!race_frame(racer, nat_as_sent(&link, spec)))
		return;
	spec.tcp_flags = FRAME_FIN | FRAME_ACK;
	racer->misled += !race_frame(racer, nat_as_answered(&link, spec)) ||
			 strcmp(racer->view.ip.destination, racer->client) != 0 ||
			 racer->view.ip.destination_port != port;
	racer->completed += race_frame(racer, nat_as_sent(&link, spec));
}

static void *race(void *context)
{
	for (int port = 1; port <= 20000; port++)
		race_connection(context, port);
	return NULL;
}

static void two_cpus_never_share_a_port_or_leave_the_index_untidy(void)
{
	static struct racer racers[2];

	NAT_CHANGE(.backends = "1");
	leave_ports(16);
	for (int i = 0; i < 2; i++) {
		racers[i] = (struct racer){ .client = i ? nat.client : nat.other_client };
		assert_int_equal(pthread_create(&racers[i].thread, NULL, race, &racers[i]), 0);
	}
	for (int i = 0; i < 2; i++)
		pthread_join(racers[i].thread, NULL);
	for (int i = 0; i < 2; i++) {
		assert_int_equal(racers[i].misled, 0);
		assert_true(racers[i].completed > 10000);
	}
	assert_in_range(scan(), 1, 16);
	assert_index_is_tidy();
}

static uint64_t map_bytes(void)
{
	struct dataplane_totals totals;

	dataplane_totals(nat.dataplane, &totals);
	return totals.map_bytes;
}

static void memory_is_bounded_and_none_without_nat(void)
{
	enum {
		FLOWS = 100000
	};
	struct error err;
	uint64_t with;

	NAT_CHANGE(.max_flows = FLOWS);
	with = map_bytes();
	nat.config->services[0].forward = FORWARD_IPIP;
	assert_int_equal(dataplane_apply(nat.dataplane,
					 &(struct dataplane_desired){ .config = nat.config }, &err),
			 0);
	assert_in_range(with - map_bytes(), 100 * FLOWS, 160 * FLOWS);
	assert_int_equal(scan(), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		NAT_CASE(record_follows_tcp_from_both_sides),
		NAT_CASE(forged_segments_end_no_connection),
		NAT_CASE(either_side_keeps_a_connection_from_timing_out),
		NAT_CASE(connections_outlast_changes),
		NAT_CASE(connections_outlast_a_change_of_backend_port),
		NAT_CASE(new_connection_on_a_used_port_avoids_a_draining_backend),
		NAT_CASE(backend_that_is_down_or_gone_ends_its_connections),
		FULLNAT_CASE(persistent_client_keeps_its_backend_while_any_connection_talks),
		FULLNAT_CASE(shortcuts_end_with_their_connection),
		NAT_CASE(busy_connection_is_not_idle_and_outlasts_a_shorter_timeout),
		NAT_CASE(connections_wait_while_every_backend_is_down),
		NAT_CASE(headers_outside_the_first_buffer_are_translated),
		NAT_CASE(connection_waits_for_its_next_hop),
		NAT_CASE(one_client_port_reaches_a_backend_by_two_addresses),
		NAT_ONCE(flood_evicts_no_established_connection),
		NAT_ONCE(flood_takes_no_established_connections_port),
		NAT_ONCE(table_holds_max_flows_and_then_names_the_drop),
		NAT_ONCE(short_connections_never_fill_the_table),
		FULLNAT_CASE(ports_run_out_for_each_source_backend_and_port),
		FULLNAT_CASE(every_source_is_used),
		NAT_ONCE(port_that_has_rested_longest_is_next),
		FULLNAT_CASE(ports_keep_clear_of_the_hosts),
		FULLNAT_CASE(source_may_be_a_service_address),
		NAT_CASE(handshakes_with_no_answer_are_counted),
		NAT_CASE(connection_is_listed_as_both_ends_see_it),
		NAT_CASE(imported_connections_work_even_if_the_backend_speaks_first),
		FULLNAT_CASE(import_displaces_only_a_weaker_or_older_connection),
		NAT_CASE(peers_hear_of_what_matters),
		FULLNAT_CASE(peers_take_different_ports),
		NAT_ONCE(two_cpus_never_share_a_port_or_leave_the_index_untidy),
		NAT_ONCE(connections_outlast_a_change_of_max_flows),
		NAT_ONCE(memory_is_bounded_and_none_without_nat),
	};

	return cmocka_run_group_tests(tests, nat_rig_open, nat_rig_close);
}
