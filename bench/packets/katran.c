#include "katran.h"

#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <err.h>
#include <stdlib.h>
#include <unistd.h>

#include "driver.h"

enum {
	RING = 65537,
	FLOWS = 8000000,
	FLOW_KEY = 40,
	FLOW_VALUE = 16,
	MAX_CPUS = 1024
};

struct service_key {
	uint32_t address[4];
	uint16_t port;
	uint8_t protocol, pad;
};

struct service_value {
	uint32_t flags, index;
};

struct backend_value {
	uint32_t address[4], flags;
};

static int must(int result, const char *what)
{
	if (result < 0)
		err(1, "Katran: %s", what);
	return result;
}

static struct bpf_map *find_map(const struct bpf_object *object, const char *name)
{
	struct bpf_map *map = bpf_object__find_map_by_name(object, name);

	must(map ? 0 : -1, name);
	return map;
}

#define PUT(object, name, key, value)                                                              \
	must(bpf_map__update_elem(find_map(object, name), &(key), sizeof(key), &(value),           \
				  sizeof(value), BPF_ANY),                                         \
	     name)

/* One flow table for each CPU, which share the default total. */
static void load_with_flow_tables(struct bpf_object *object)
{
	int cpus = must(libbpf_num_possible_cpus(), "counting CPUs");

	for (int cpu = 0; cpu < cpus; cpu++) {
		int table = must(bpf_map_create(BPF_MAP_TYPE_LRU_HASH, "katran_lru", FLOW_KEY,
						FLOW_VALUE, FLOWS / cpus, NULL),
				 "flow table");

		if (cpu == 0) {
			must(bpf_map__set_inner_map_fd(find_map(object, "lru_mapping"), table),
			     "flow table");
			must(bpf_object__load(object), "loading");
		}
		PUT(object, "lru_mapping", cpu, table);
		close(table);
	}
}

/* A random ring costs a packet the same as a Maglev one. */
static void add_service(struct bpf_object *object, uint32_t index, uint8_t protocol)
{
	struct service_key key = {
		{ htonl(DRIVER_FIRST_SERVICE + index) }, htons(LANE_PORT), protocol, 0
	};
	struct service_value value = { 0, index };
	static uint32_t slots[RING], backends[RING];
	uint32_t count = RING;

	for (uint32_t i = 0; i < RING; i++) {
		slots[i] = index * RING + i;
		backends[i] = 1 + random() % LANE_BACKENDS;
	}
	must(bpf_map_update_batch(bpf_map__fd(find_map(object, "ch_rings")), slots, backends,
				  &count, NULL),
	     "ch_rings");
	PUT(object, "vip_map", key, value);
}

struct katran katran_open(const char *path, const struct traffic *traffic)
{
	struct bpf_object *object = bpf_object__open_file(path, NULL);
	const uint8_t router_mac[8] = { 2, 0, 0, 0, 0, 0xfe };
	const struct bpf_program *program;
	uint32_t first = 0;

	must(object ? 0 : -1, path);
	load_with_flow_tables(object);
	PUT(object, "ctl_array", first, router_mac);
	for (uint32_t id = 1; id <= LANE_BACKENDS; id++) {
		struct backend_value backend = { .address = { htonl(0x0a010000 + id) } };

		PUT(object, "reals", id, backend);
	}
	for (uint32_t i = 0; i < traffic->services; i++)
		add_service(object, i, traffic_is_udp(traffic) ? IPPROTO_UDP : IPPROTO_TCP);
	program = bpf_object__find_program_by_name(object, "balancer_ingress");
	must(program ? 0 : -1, "balancer_ingress");
	return (struct katran){ object, bpf_program__fd(program) };
}

void katran_close(struct katran *katran)
{
	bpf_object__close(katran->object);
	katran->object = NULL;
}

uint64_t katran_misses(const struct katran *katran)
{
	const struct bpf_map *stats = find_map(katran->object, "stats");
	uint32_t key = bpf_map__max_entries(stats) / 2; /* the first after those of the services */
	static uint64_t values[MAX_CPUS][2];
	size_t cpus = libbpf_num_possible_cpus();
	uint64_t misses = 0;

	must(cpus > MAX_CPUS ? -1 : bpf_map_lookup_elem(bpf_map__fd(stats), &key, values), "stats");
	for (size_t cpu = 0; cpu < cpus; cpu++)
		misses += values[cpu][1];
	return misses;
}
