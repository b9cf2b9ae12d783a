/* What the agent was told, and what it has counted. User space finds these maps by name, and sizes
 * the two lists when it loads the program. */
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_helpers.h>

#include "agent_maps.h"

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct agent_settings);
} agent_settings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1);
	__type(key, struct agent_address);
	__type(value, __u8);
} agent_addresses SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct agent_prefix);
	__type(value, __u8);
} agent_sources SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, AGENT_COUNTER_ROOM);
	__type(key, __u32);
	__type(value, __u64);
} agent_counters SEC(".maps");

static __always_inline bool is_gue_port(__be16 port)
{
	__u32 first = 0;
	const struct agent_settings *settings = bpf_map_lookup_elem(&agent_settings, &first);

	for (int i = 0; settings && i < AGENT_MAX_PORTS; i++)
		if (settings->gue_ports[i] == port)
			return true;
	return false;
}

static __always_inline bool is_served(const struct agent_address *address)
{
	return bpf_map_lookup_elem(&agent_addresses, address);
}

static __always_inline bool is_trusted(const struct agent_address *address)
{
	struct agent_prefix key = { 8 * sizeof(*address), *address };

	return bpf_map_lookup_elem(&agent_sources, &key);
}

static __always_inline void count(__u32 outcome)
{
	__u64 *packets = bpf_map_lookup_elem(&agent_counters, &outcome);

	if (packets)
		++*packets;
}
