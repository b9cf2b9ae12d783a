/* The veth benchmark's sink. Everything runs on one CPU, so the counts need not be atomic. */
#include <linux/bpf.h>
#include <linux/if_ether.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "wire.h"

struct wire_counts counts;

SEC("xdp")
int sink(struct xdp_md *context)
{
	const struct ethhdr *header = (const struct ethhdr *)(long)context->data;
	const void *end = (const void *)(long)context->data_end;

	if ((const void *)(header + 1) <= end && header->h_proto == bpf_htons(ETH_P_IP))
		counts.received[header->h_dest[ETH_ALEN - 1]]++;
	return XDP_DROP;
}
