/* The veth benchmark's sink. Everything runs on one CPU, so the counts need not be atomic. */
#include <linux/bpf.h>
#include <linux/if_ether.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "wire.h"

struct wire_counts counts;

struct frame {
	__u16 destination_mac[3], source_mac[3];
	__be16 type;
	__u16 ip_start[6];
	__u16 source[2], destination[2];
	__be16 source_port, destination_port;
};

static __always_inline void swap(__u16 *a, __u16 *b, int count)
{
	for (int i = 0; i < count; i++) {
		__u16 kept = a[i];

		a[i] = b[i];
		b[i] = kept;
	}
}

/* Swapping the ends leaves every checksum right. */
SEC("xdp")
int sink(struct xdp_md *context)
{
	struct frame *frame = (struct frame *)(long)context->data;
	const __u8 *mac = (const __u8 *)frame->destination_mac;

	if ((void *)(frame + 1) > (void *)(long)context->data_end ||
	    frame->type != bpf_htons(ETH_P_IP))
		return XDP_DROP;
	if (mac[4] != WIRE_BACKEND_MARK) {
		counts.returned++;
		return XDP_DROP;
	}
	counts.received[mac[5]]++;
	if (!counts.answers)
		return XDP_DROP;
	swap(frame->destination_mac, frame->source_mac, 3);
	swap(frame->source, frame->destination, 2);
	swap(&frame->source_port, &frame->destination_port, 1);
	return XDP_TX;
}
