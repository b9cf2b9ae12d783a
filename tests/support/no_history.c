/* Each change is a service of its own, so that one new data plane serves them all. */
#include "support/no_history.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/dataplane.h"
#include "support/frame.h"

#define SERVICE_ADDRESS "192.0.2.10"

enum {
	SLOTS = CONFIG_DEFAULT_TABLE_SIZE,
	FIRST_PORT = 1000
};

const char *const no_history_names[NO_HISTORY_CHANGES] = {
	[ONE_JOINS] = "one joins",
	[ONE_DRAINS] = "one drains",
	[ONE_LEAVES] = "one is removed",
	[ONE_JOINS_ONE_DRAINS] = "one joins, one drains",
	[WEIGHT_DOUBLES] = "one's weight doubles",
	[WEIGHT_ZEROED] = "one's weight becomes 0",
	[TWO_JOIN_TWO_DRAIN] = "two join, two drain",
	[FLEET_DOUBLES] = "as many again join",
};

/* Backends join and leave at the end of the list, so an index means the same on both sides. */
struct edit {
	size_t count, draining, heavy, weightless;
};

struct client {
	struct address address;
	uint16_t port;
};

struct bench {
	struct config *before, *after;
	struct dataplane *dp;
	struct client clients[SLOTS];
	uint16_t old_table[SLOTS], new_table[SLOTS];
	struct frame in, out;
};

static struct edit edit_of(enum no_history_change change, size_t count)
{
	const struct edit edits[NO_HISTORY_CHANGES] = {
		[ONE_JOINS] = { count + 1 },
		[ONE_DRAINS] = { count, .draining = 1 },
		[ONE_LEAVES] = { count - 1 },
		[ONE_JOINS_ONE_DRAINS] = { count + 1, .draining = 1 },
		[WEIGHT_DOUBLES] = { count, .heavy = 1 },
		[WEIGHT_ZEROED] = { count, .weightless = 1 },
		[TWO_JOIN_TWO_DRAIN] = { count + 2, .draining = 2 },
		[FLEET_DOUBLES] = { 2 * count },
	};

	return edits[change];
}

static void write_service(FILE *to, struct no_history_trial trial, int number, struct edit edit)
{
	fprintf(to,
		"- {name: s%d, address: " SERVICE_ADDRESS ", port: %d, forward: gue, "
		"second_chance: true, backends: [\n",
		number, FIRST_PORT + number);
	for (size_t i = 0; i < edit.count; i++) {
		fprintf(to,
			trial.family == 4 ? "  {address: 10.%u.%u.%zu"
					  : "  {address: 'fd00:%x:%x::%zx'",
			trial.seed >> 8, trial.seed & 255, i + 1);
		fprintf(to, ", weight: %d, state: %s},\n",
			i < edit.heavy ? 2 : i >= edit.weightless,
			i < edit.draining ? "drain" : "enabled");
	}
	fputs("  ]}\n", to);
}

static int make_config(struct no_history_trial trial, bool changed, struct config **out,
		       struct error *err)
{
	size_t size;
	char *text;
	FILE *to = open_memstream(&text, &size);
	int result;

	if (!to)
		return error_system(err, -ENOMEM, "trial");
	fputs("max_flows: 1000\nservices:\n", to);
	for (int i = 0; i < NO_HISTORY_CHANGES; i++)
		write_service(to, trial, i,
			      changed ? edit_of(i, trial.backends)
				      : (struct edit){ .count = trial.backends });
	fclose(to);
	result = config_parse("trial", text, size, out, err);
	free(text);
	return result;
}

static int fill_table(const struct config_service *service, uint16_t *table, struct error *err)
{
	bool usable[CONFIG_MAX_BACKENDS];
	struct ring *ring;
	int result = service_ring_new(service, &ring, err);

	if (result)
		return result;
	service_ring_usable(service, NULL, usable);
	result = ring_table(ring, usable, table);
	ring_free(ring);
	return result ? error_system(err, result, "table") : 0;
}

static void find_clients(struct bench *bench, const struct config_service *service)
{
	struct lb_hash_key key = service_ring_key(bench->after->hash_key);
	struct client client = { .port = 40000 };

	address_parse("198.0.0.0", &client.address);
	memset(bench->clients, 0, sizeof(bench->clients));
	for (uint32_t number = 0, found = 0; found < SLOTS; number++) {
		struct client *place;

		memcpy(client.address.bytes + 1, (uint8_t[]){ number >> 16, number >> 8, number },
		       3);
		place = &bench->clients[service_ring_client_slot(service, &key, &client.address,
								 client.port)];
		found += !place->port;
		*place = client;
	}
}

/* One if the slot's packet can reach its earlier backend, zero if not, or an error. */
static int reaches_old_backend(struct bench *bench, int change, uint32_t slot, struct error *err)
{
	const struct config_backend *backends = bench->after->services[change].backends;
	const struct client *client = &bench->clients[slot];
	struct dataplane_run run = { .frame = bench->in.bytes, .out = bench->out.bytes };
	struct frame_tunnel tunnel;
	struct frame_view view;
	int result;

	frame_build(&bench->in,
		    FRAME_SPEC(.source = ADDRESS_TEXT(&client->address),
			       .destination = SERVICE_ADDRESS, .source_port = client->port,
			       .destination_port = FIRST_PORT + change));
	run.size = bench->in.size;
	result = dataplane_run(bench->dp, &run, NULL, err);
	if (result)
		return result;
	if (frame_parse(run.out, run.out_size, &view) || frame_unwrap(&view.ip, &tunnel) ||
	    strcmp(view.ip.destination, ADDRESS_TEXT(&backends[bench->new_table[slot]].address)))
		return error_set(err, -EPROTO, "slot %u did not go to its owner", slot);
	for (size_t i = 0; i < tunnel.hop_count; i++)
		result |= !strcmp(tunnel.hops[i],
				  ADDRESS_TEXT(&backends[bench->old_table[slot]].address));
	return result;
}

static int measure_change(struct bench *bench, int change, struct no_history_cost *cost,
			  struct error *err)
{
	const struct config_service *after = &bench->after->services[change];
	size_t moved = 0, broken = 0;
	int result = fill_table(&bench->before->services[change], bench->old_table, err)
			     ?: fill_table(after, bench->new_table, err);

	for (uint32_t slot = 0; slot < SLOTS && result >= 0; slot++) {
		if (bench->old_table[slot] == bench->new_table[slot] ||
		    bench->old_table[slot] >= after->backend_count)
			continue;
		result = reaches_old_backend(bench, change, slot, err);
		moved++;
		broken += !result;
	}
	*cost = (struct no_history_cost){ 100.0 * moved / SLOTS, 100.0 * broken / SLOTS };
	return result < 0 ? result : 0;
}

int no_history_measure(struct no_history_trial trial,
		       struct no_history_cost costs[NO_HISTORY_CHANGES], struct error *err)
{
	struct bench *bench = calloc(1, sizeof(*bench));
	int result;

	if (!bench)
		return error_system(err, -ENOMEM, "trial");
	result = make_config(trial, false, &bench->before, err)
			 ?: make_config(trial, true, &bench->after, err)
			 ?: dataplane_open(&(struct dataplane_options){ 0 }, &bench->dp, err)
			 ?: dataplane_apply(bench->dp,
					    &(struct dataplane_desired){ .config = bench->after }, err);
	if (!result)
		find_clients(bench, bench->after->services);
	for (int i = 0; i < NO_HISTORY_CHANGES && !result; i++)
		result = measure_change(bench, i, &costs[i], err);
	dataplane_close(bench->dp);
	config_free(bench->after);
	config_free(bench->before);
	free(bench);
	return result;
}
