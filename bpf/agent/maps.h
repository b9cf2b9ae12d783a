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

/* Constant once loaded, so the verifier drops the turns of a loop that a short list does not need.
 */
const volatile struct agent_quick agent_quick;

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
	const volatile struct agent_address *known =
		&agent_quick.addresses[agent_quick_index(address)];

	if (known->version == address->version && known->words[0] == address->words[0] &&
	    known->words[1] == address->words[1] && known->words[2] == address->words[2] &&
	    known->words[3] == address->words[3])
		return true;
	return bpf_map_lookup_elem(&agent_addresses, address);
}

/* `ipv6` is a constant. */
static __always_inline bool is_quickly_trusted(const struct agent_address *address, bool ipv6)
{
#pragma nounroll
	for (__u32 i = 0; i < AGENT_QUICK_SOURCES && i < agent_quick.source_count[ipv6]; i++) {
		const volatile struct agent_network_mask *source = &agent_quick.sources[ipv6][i];
		__u32 differs = 0;

#pragma unroll
		for (int word = 0; word < (ipv6 ? 4 : 1); word++)
			differs |=
				(address->words[word] & source->mask[word]) ^ source->words[word];
		if (!differs)
			return true;
	}
	return false;
}

static __always_inline bool is_trusted(const struct agent_address *address)
{
	struct agent_prefix key;

	if (address->version == 4 ? is_quickly_trusted(address, false)
				  : is_quickly_trusted(address, true))
		return true;
	key = (struct agent_prefix){ 8 * sizeof(*address), *address };
	return bpf_map_lookup_elem(&agent_sources, &key);
}

static __always_inline void count(__u32 outcome)
{
	__u64 *packets = bpf_map_lookup_elem(&agent_counters, &outcome);

	if (packets)
		++*packets;
}
