#include "support/farm.h"

#include <bpf/bpf.h>
#include <netinet/in.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"

enum {
	PORT = 80,
	OUTER_DESTINATION = 30,
	SMALL_TABLE = 1021,
	FEW_FLOWS = 20000,
	MOST_LISTED = 20000,
	LISTED_AT_ONCE = 97
};

struct farm farm;

static void open_dataplane(void)
{
	struct dataplane_options options = { .pin_dir = farm.pin_dir,
					     .manual_clock = !farm.real_clock };
	struct error err;

	if (dataplane_open(&options, &farm.dataplane, &err))
		fail_msg("%s", err.text);
	dataplane_set_time(farm.dataplane, farm.now * 1000000);
}

void farm_open(int members, bool real_clock)
{
	struct error err;

	farm = (struct farm){ .now = 1000, .real_clock = real_clock };
	if (bpf_require_privilege(&err) || unshare(CLONE_NEWNS))
		skip();
	assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
	snprintf(farm.pin_dir, sizeof(farm.pin_dir), "/tmp/ringlb-farm-XXXXXX");
	assert_non_null(mkdtemp(farm.pin_dir));
	assert_int_equal(mount("bpf", farm.pin_dir, "bpf", 0, NULL), 0);
	for (int i = 0; i < FARM_BACKENDS; i++)
		farm.backends[i] = (struct farm_backend){ .member = i < members, .weight = 1 };
	open_dataplane();
}

void farm_stay_on_one_cpu(void)
{
	cpu_set_t set;

	CPU_ZERO(&set);
	CPU_SET(sched_getcpu(), &set);
	sched_setaffinity(0, sizeof(set), &set);
}

int farm_close(void **state)
{
	dataplane_close(farm.dataplane);
	config_free(farm.config);
	free(farm.table);
	if (*farm.pin_dir && !umount(farm.pin_dir))
		rmdir(farm.pin_dir);
	farm = (struct farm){ 0 };
	return 0;
}

void farm_restart(void)
{
	dataplane_close(farm.dataplane);
	farm.dataplane = NULL;
	open_dataplane();
	farm_apply();
}

static void print_config(FILE *yaml, int *number_of)
{
	fprintf(yaml, "hash_key: %s\nmax_flows: %u\nservices:\n", farm.hash_key ?: "first",
		farm.max_flows ?: FEW_FLOWS);
	fprintf(yaml,
		"- {name: %s, address: [192.0.2.10, \"2001:db8::10\"], port: %d, protocol: [tcp, "
		"udp], "
		"table_size: %u, idle_timeout: %ums, slow_start: %ums, backends: [",
		farm.name ?: "web", PORT, farm.table_size ?: SMALL_TABLE,
		farm.idle_timeout ?: 60000, farm.slow_start);
	for (int i = 0; i < FARM_BACKENDS; i++) {
		const struct farm_backend *backend = &farm.backends[i];

		if (!backend->member)
			continue;
		fprintf(yaml, "{address: %d.%d.%d.%d, weight: %u, state: %s%s}, ",
			10 + backend->generation / 256, backend->generation % 256, i / 200,
			i % 200 + 1, backend->weight, backend->drain ? "drain" : "enabled",
			backend->backup ? ", backup: true" : "");
		*number_of++ = i;
	}
	fprintf(yaml, "]%s%s%s%s}\n", farm.tracking ? ", tracking: " : "", farm.tracking ?: "",
		farm.keys ? ", " : "", farm.keys ?: "");
	if (farm.twin)
		fprintf(yaml,
			"- {name: twin, address: 192.0.2.11, port: 80, table_size: %d, backends: "
			"[10.0.0.1, 10.0.0.2, 10.0.0.3]}\n",
			SMALL_TABLE);
	for (uint32_t i = 0; i < farm.other_services; i++)
		fprintf(yaml,
			"- {name: other%u, address: 192.0.2.10, port: %u, backends: [10.9.9.1, "
			"10.9.%u.2]}\n",
			i, 1000 + i, farm.others_differ ? i : 0);
}

static void describe(void *number_of, size_t service, size_t backend, struct backend_condition *out)
{
	if (service != 0)
		return;
	out->health = farm.backends[((int *)number_of)[backend]].health;
	out->open_flows = farm.backends[((int *)number_of)[backend]].open_flows;
}

int farm_try_apply(struct error *err)
{
	int number_of[FARM_BACKENDS] = { 0 }, result;
	struct dataplane_desired desired = { .describe = describe, .context = number_of };
	struct config *config;
	size_t size;
	char *text;
	FILE *yaml = open_memstream(&text, &size);

	print_config(yaml, number_of);
	fclose(yaml);
	if (config_parse("farm", text, size, &config, err))
		fail_msg("%s", err->text);
	free(text);
	desired.config = config;
	result = dataplane_apply(farm.dataplane, &desired, err);
	config_free(result ? config : farm.config);
	if (result)
		return result;
	farm.config = config;
	memcpy(farm.number_of, number_of, sizeof(number_of));
	free(farm.table);
	farm.table = calloc(config->services[0].table_size, sizeof(*farm.table));
	dataplane_table(farm.dataplane, 0, farm.table);
	return 0;
}

void farm_apply(void)
{
	struct error err;

	if (farm_try_apply(&err))
		fail_msg("%s", err.text);
}

void farm_wait(uint64_t milliseconds)
{
	while (milliseconds) {
		uint64_t step = milliseconds < DATAPLANE_TICK_MS ? milliseconds : DATAPLANE_TICK_MS;

		milliseconds -= step;
		farm.now += step;
		dataplane_set_time(farm.dataplane, farm.now * 1000000);
		if (dataplane_tick(farm.dataplane))
			farm_apply();
	}
}

static uint16_t client_of(uint32_t flow, char address[ADDRESS_TEXT_SIZE])
{
	snprintf(address, ADDRESS_TEXT_SIZE, "%s100.%u.%u.%u", flow & 1 ? "2001:db8:c::" : "",
		 flow >> 20 & 255, flow >> 12 & 255, flow >> 4 & 255);
	return 30000 + flow % 16;
}

int farm_send_on(int program, uint32_t flow, uint8_t tcp_flags)
{
	static __thread struct frame frame;
	char client[ADDRESS_TEXT_SIZE];
	uint16_t port = client_of(flow, client);
	uint8_t out[256];
	LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = frame.bytes, .data_out = out,
		    .data_size_out = sizeof(out));

	frame_build(&frame,
		    FRAME_SPEC(.source = client,
			       .destination = flow & 1 ? "2001:db8::10" : "192.0.2.10",
			       .protocol = tcp_flags ? FRAME_TCP : FRAME_UDP, .source_port = port,
			       .destination_port = PORT, .tcp_flags = tcp_flags));
	test.data_size_in = frame.size;
	if (bpf_prog_test_run_opts(program, &test) || test.retval != XDP_TX)
		return FARM_DROPPED;
	return out[OUTER_DESTINATION + 2] * 200 + out[OUTER_DESTINATION + 3] - 1;
}

int farm_send(uint32_t flow, uint8_t tcp_flags)
{
	return farm_send_on(dataplane_program_fd(farm.dataplane), flow, tcp_flags);
}

int farm_owner(uint32_t flow)
{
	struct lb_hash_key key = service_ring_key(farm.config->hash_key);
	char text[ADDRESS_TEXT_SIZE];
	uint16_t port = client_of(flow, text), owner;
	struct address client;

	assert_int_equal(address_parse(text, &client), 0);
	owner = farm.table[service_ring_client_slot(farm.config->services, &key, &client, port)];
	return owner == RING_NOBODY ? FARM_DROPPED : farm.number_of[owner];
}

struct flow_record farm_flow(uint32_t flow, uint8_t tcp_flags)
{
	char text[ADDRESS_TEXT_SIZE];
	struct flow_record record = { .stage = FLOW_OPEN,
				      .client_port = client_of(flow, text),
				      .destination_port = PORT,
				      .protocol = tcp_flags ? IPPROTO_TCP : IPPROTO_UDP };

	assert_int_equal(address_parse(text, &record.client), 0);
	assert_int_equal(
		address_parse(flow & 1 ? "2001:db8::10" : "192.0.2.10", &record.destination), 0);
	return record;
}

size_t farm_list(const struct flow_record **out)
{
	static struct flow_record records[MOST_LISTED];
	struct flow_cursor cursor = { 0 };
	size_t count = 0;

	while (!cursor.done) {
		assert_true(count + LISTED_AT_ONCE <= MOST_LISTED);
		count += flow_records_scan(farm.dataplane, farm.config, &cursor, records + count,
					   LISTED_AT_ONCE);
	}
	*out = records;
	return count;
}

uint32_t farm_flood(uint32_t first, uint32_t count, const int *packets, uint32_t in_a_ms,
		    int backend)
{
	uint32_t reached = 0;

	for (uint32_t flow = first; flow < first + count; flow++) {
		int chosen = farm_send(flow, packets[0]);

		reached += chosen == backend;
		for (const int *packet = packets + 1; *packet != FARM_END; packet++)
			assert_int_equal(farm_send(flow, *packet), chosen);
		farm_wait(flow % in_a_ms == 0);
	}
	return reached;
}

size_t farm_index(int number)
{
	size_t index = 0;

	assert_true(farm.backends[number].member);
	while (farm.number_of[index] != number)
		index++;
	return index;
}

struct dataplane_totals farm_totals(void)
{
	struct dataplane_totals totals;

	dataplane_totals(farm.dataplane, &totals);
	return totals;
}

struct service_report farm_service(void)
{
	struct service_report report;

	dataplane_service_report(farm.dataplane, 0, &report);
	return report;
}

struct backend_report farm_backend(int number)
{
	struct backend_report report = { 0 };

	dataplane_backend_report(farm.dataplane, 0, farm_index(number), &report);
	return report;
}

struct drain_outlook farm_outlook(int number)
{
	struct drain_outlook outlook;

	dataplane_sweep(farm.dataplane);
	flow_drain_outlook(farm.dataplane, 0, farm_index(number), &outlook);
	return outlook;
}
