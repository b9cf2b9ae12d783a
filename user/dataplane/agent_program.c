/* A loaded program's lists never change, so a packet sees one configuration, whole. */
#include "dataplane/agent_program.h"

#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"
#include "gue.h"

#include "agent.skel.h"

enum {
	MOST_MAPS = 16
};

static const uint32_t first_entry;

static struct agent_address to_key(const struct address *address)
{
	struct agent_address key = { .version = address->family == AF_INET ? 4 : 6 };

	memcpy(key.words, address->bytes, sizeof(key.words));
	return key;
}

static struct address from_key(const struct agent_address *key)
{
	return address_from_bytes(key->version == 4 ? AF_INET : AF_INET6, key->words);
}

/* Opens the program's map of this name. */
static int open_map(int program, const char *name, struct bpf_map_info *map)
{
	uint32_t ids[MOST_MAPS] = { 0 };
	struct bpf_prog_info info = { .nr_map_ids = MOST_MAPS, .map_ids = (uintptr_t)ids };
	int result = bpf_obj_get_info_by_fd(program, &info, &(uint32_t){ sizeof(info) });

	*map = (struct bpf_map_info){ 0 };
	for (size_t i = 0; !result && i < MOST_MAPS && ids[i]; i++) {
		int fd = bpf_map_get_fd_by_id(ids[i]);

		if (fd < 0)
			return fd;
		result = bpf_obj_get_info_by_fd(fd, map, &(uint32_t){ sizeof(*map) });
		if (!result && !strcmp(map->name, name))
			return fd;
		close(fd);
	}
	return result ? result : -ENODATA;
}

/* Fails on a layout other than ours. */
static int read_settings(int program, struct agent_settings *out, struct error *err)
{
	struct bpf_map_info map;
	int fd = open_map(program, "agent_settings", &map);

	*out = (struct agent_settings){ 0 };
	if (fd < 0 && fd != -ENODATA)
		return error_system(err, fd, "cannot open the agent's maps");
	if (fd >= 0) {
		if (map.key_size == sizeof(first_entry) && map.value_size == sizeof(*out))
			bpf_map_lookup_elem(fd, &first_entry, out);
		close(fd);
	}
	if (out->layout == AGENT_LAYOUT)
		return 0;
	return error_set(err, -EPROTO,
			 "the attached agent is of a release whose state this one cannot read; it "
			 "keeps working. Use that release, or `ringlb agent detach` first");
}

static int adopt_counters(struct agent_bpf *skeleton, int previous, struct error *err)
{
	struct agent_settings settings;
	struct bpf_map_info map;
	int fd, result = read_settings(previous, &settings, err);

	if (result)
		return result;
	result = fd = open_map(previous, "agent_counters", &map);
	if (fd >= 0) {
		result = bpf_map__reuse_fd(skeleton->maps.agent_counters, fd);
		close(fd);
	}
	return result ? error_system(err, result, "cannot take over the agent's counters") : 0;
}

static int write_config(const struct agent_bpf *skeleton, const struct agent_config *config)
{
	struct agent_settings settings = { .layout = AGENT_LAYOUT };
	const uint8_t present = 1;
	int result;

	for (size_t i = 0, ports = config->gue_port_count; i < AGENT_MAX_PORTS; i++)
		settings.gue_ports[i] =
			htons(ports ? config->gue_ports[i % ports] : GUE_DEFAULT_PORT);
	result = bpf_map_update_elem(bpf_map__fd(skeleton->maps.agent_settings), &first_entry,
				     &settings, BPF_ANY);
	for (size_t i = 0; !result && i < config->address_count; i++) {
		struct agent_address key = to_key(&config->addresses[i]);

		result = bpf_map_update_elem(bpf_map__fd(skeleton->maps.agent_addresses), &key,
					     &present, BPF_ANY);
	}
	for (size_t i = 0; !result && i < config->source_count; i++) {
		struct agent_prefix key = { AGENT_VERSION_BITS + config->sources[i].length,
					    to_key(&config->sources[i].address) };

		result = bpf_map_update_elem(bpf_map__fd(skeleton->maps.agent_sources), &key,
					     &present, BPF_ANY);
	}
	return result;
}

static void write_quick(struct agent_quick *quick, const struct agent_config *config)
{
	for (size_t i = 0; i < config->address_count; i++) {
		struct agent_address key = to_key(&config->addresses[i]);

		quick->addresses[agent_quick_index(&key)] = key;
	}
	for (size_t i = 0; i < config->source_count; i++) {
		const struct prefix *source = &config->sources[i];
		bool ipv6 = source->address.family == AF_INET6;
		struct agent_network_mask *place;

		if (quick->source_count[ipv6] == AGENT_QUICK_SOURCES)
			continue;
		place = &quick->sources[ipv6][quick->source_count[ipv6]++];
		memcpy(place->words, source->address.bytes, sizeof(place->words));
		for (unsigned int bit = 0; bit < source->length; bit++)
			place->mask[bit / 32] |= htonl(0x80000000U >> bit % 32);
	}
}

static int load(struct agent_bpf *skeleton, const struct agent_config *config, int previous,
		struct error *err)
{
	int result = previous < 0 ? 0 : adopt_counters(skeleton, previous, err);

	if (result)
		return result;
	bpf_map__set_max_entries(skeleton->maps.agent_addresses, config->address_count);
	bpf_map__set_max_entries(skeleton->maps.agent_sources, config->source_count);
	write_quick(&skeleton->rodata->agent_quick, config);
	result = bpf_load_explained(skeleton->obj, err);
	if (result)
		return result;
	result = write_config(skeleton, config);
	if (result)
		return error_system(err, result, "cannot fill the agent's maps");
	result = fcntl(bpf_program__fd(skeleton->progs.ringlb_agent), F_DUPFD_CLOEXEC, 0);
	return result < 0 ? error_system(err, -errno, "cannot keep the agent's program") : result;
}

int agent_program_load(const struct agent_config *config, int previous, struct error *err)
{
	struct agent_bpf *skeleton;
	int result;

	bpf_quieten();
	skeleton = agent_bpf__open();
	if (!skeleton)
		return error_system(err, -errno, "cannot open the agent's program");
	result = load(skeleton, config, previous, err);
	agent_bpf__destroy(skeleton);
	return result;
}

/* Neither kind of item has padding. */
static int compare_addresses(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct address));
}

static int compare_prefixes(const void *a, const void *b)
{
	return memcmp(a, b, sizeof(struct prefix));
}

static int read_addresses(int fd, uint32_t most, struct agent_report *out)
{
	struct agent_config *config = &out->config;
	struct agent_address key;

	config->addresses = calloc(most + 1, sizeof(*config->addresses));
	if (!config->addresses)
		return -ENOMEM;
	for (void *last = NULL; !bpf_map_get_next_key(fd, last, &key); last = &key)
		config->addresses[config->address_count++] = from_key(&key);
	qsort(config->addresses, config->address_count, sizeof(struct address), compare_addresses);
	return 0;
}

static int read_sources(int fd, uint32_t most, struct agent_report *out)
{
	struct agent_config *config = &out->config;
	struct agent_prefix key;

	config->sources = calloc(most + 1, sizeof(*config->sources));
	if (!config->sources)
		return -ENOMEM;
	for (void *last = NULL; !bpf_map_get_next_key(fd, last, &key); last = &key)
		config->sources[config->source_count++] =
			(struct prefix){ from_key(&key.address), key.bits - AGENT_VERSION_BITS };
	qsort(config->sources, config->source_count, sizeof(struct prefix), compare_prefixes);
	return 0;
}

static int read_counters(int fd, uint32_t most, struct agent_report *out)
{
	int cpus = libbpf_num_possible_cpus(), result = 0;
	uint64_t *values = cpus > 0 ? calloc(cpus, sizeof(*values)) : NULL;

	if (!values)
		return cpus < 0 ? cpus : -ENOMEM;
	for (uint32_t outcome = 0; !result && outcome < most && outcome < AGENT_OUTCOME_COUNT;
	     outcome++) {
		result = bpf_map_lookup_elem(fd, &outcome, values);
		for (int cpu = 0; cpu < cpus; cpu++)
			out->packets[outcome] += values[cpu];
	}
	free(values);
	return result;
}

static int read_map(int program, const char *name,
		    int (*reader)(int fd, uint32_t most, struct agent_report *out),
		    struct agent_report *out)
{
	struct bpf_map_info map;
	int fd = open_map(program, name, &map), result;

	if (fd < 0)
		return fd;
	result = reader(fd, map.max_entries, out);
	close(fd);
	return result;
}

static void read_ports(const struct agent_settings *settings, struct agent_config *out)
{
	for (size_t i = 0; i < AGENT_MAX_PORTS; i++) {
		if (i && settings->gue_ports[i] == settings->gue_ports[0])
			return;
		out->gue_ports[out->gue_port_count++] = ntohs(settings->gue_ports[i]);
	}
}

int agent_program_read(int program, struct agent_report *out, struct error *err)
{
	struct agent_settings settings;
	int result = read_settings(program, &settings, err);

	*out = (struct agent_report){ 0 };
	if (result)
		return result;
	read_ports(&settings, &out->config);
	result = read_map(program, "agent_addresses", read_addresses, out);
	if (!result)
		result = read_map(program, "agent_sources", read_sources, out);
	if (!result)
		result = read_map(program, "agent_counters", read_counters, out);
	if (!result)
		return 0;
	agent_config_free(&out->config);
	return error_system(err, result, "cannot read the agent's maps");
}

void agent_config_free(struct agent_config *config)
{
	free(config->addresses);
	free(config->sources);
	*config = (struct agent_config){ 0 };
}

const char *agent_outcome_name(enum agent_outcome outcome)
{
	static const char *const names[AGENT_OUTCOME_COUNT] = {
		[AGENT_DELIVERED] = "delivered",         [AGENT_RESCUED] = "rescued",
		[AGENT_UNCLAIMED] = "unclaimed",         [AGENT_HOP_REFUSED] = "hop_refused",
		[AGENT_HANDED_ON] = "handed_on",         [AGENT_WRONG_SOURCE] = "wrong_source",
		[AGENT_WRONG_ADDRESS] = "wrong_address", [AGENT_DROPPED] = "dropped",
	};

	return names[outcome];
}
