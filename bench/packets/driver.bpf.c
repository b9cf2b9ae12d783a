/* BPF_PROG_TEST_RUN does not restore the frame between repeats. So a driver runs first: it turns
 * what the last repeat left into a fresh client packet, and tail-calls the contestant. */
#include <linux/bpf.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "driver.h"

enum {
	FIN = 0x01,
	SYN = 0x02,
	ACK = 0x10
};

struct driver_state state;

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} contestant SEC(".maps");

/* No store splits a header field: a load that spans two recent stores stalls, which a packet
 * written by a NIC would never cause. */
#define AT(type, base, offset) (*(volatile type *)((base) + (offset))) /* NOLINT */
#define COPY(type, offset) (AT(type, frame, offset) = AT(type, state.frame, offset))

/* The frame is adjusted even by zero, so that the idle contestant pays for the call too. */
static __always_inline __u8 *restore_size(struct xdp_md *ctx, int size)
{
	int growth = (int)((long)ctx->data_end - (long)ctx->data) - size;
	__u8 *frame;

	/* The kernel reports only whole nanoseconds for a repeat. */
	if (state.seen++ == state.mark) {
		state.started = state.ended;
		state.ended = bpf_ktime_get_ns();
		state.mark += state.span;
	}
	state.grown += growth > 0;
	if (bpf_xdp_adjust_head(ctx, growth))
		return NULL;
	frame = (void *)(long)ctx->data;
	return frame + size > (__u8 *)(long)ctx->data_end ? NULL : frame;
}

static __always_inline __u32 draw_flow(void)
{
	if (!state.flows)
		return driver_scramble(state.next++);
	state.random = state.random * 6364136223846793005ULL + 1442695040888963407ULL;
	return driver_scramble((state.random >> 32) * state.flows >> 32);
}

static __always_inline __be32 client_of(__u32 flow)
{
	return bpf_htonl(driver_client(flow));
}

static __always_inline __be32 service_of(__u32 flow)
{
	return bpf_htonl(DRIVER_FIRST_SERVICE + ((__u64)flow * state.services >> 32));
}

static __always_inline __be16 port_of(__u32 flow)
{
	return bpf_htons(0x8000 | flow >> 17);
}

/* `tag` is a constant: the size of a VLAN tag, or 0. `extra` is added to the eight bytes that
 * follow the first eight of the TCP or UDP header. */
static __always_inline int send_ip4(struct xdp_md *ctx, __u8 *frame, __u32 flow, int tag,
				    __u64 extra)
{
	__u64 sum = (__u64)state.ip_sum + client_of(flow) + service_of(flow);

	if (!frame)
		return XDP_ABORTED;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	sum += sum >> 16;
	COPY(__u64, 0), COPY(__u32, 8);
	if (tag)
		COPY(__u32, 12);
	COPY(__u16, tag + 12), COPY(__u64, tag + 14);
	AT(__u32, frame, tag + 22) = AT(__u16, state.frame, tag + 22) | (__u32)~sum << 16;
	AT(__u64, frame, tag + 26) = client_of(flow) | (__u64)service_of(flow) << 32;
	AT(__u64, frame, tag + 34) = AT(__u64, state.frame, tag + 34) | port_of(flow);
	AT(__u64, frame, tag + 42) = AT(__u64, state.frame, tag + 42) | extra;
	COPY(__u64, tag + 50), COPY(__u32, tag + 58), COPY(__u16, tag + 62);
	bpf_tail_call(ctx, &contestant, 0);
	return XDP_ABORTED;
}

SEC("xdp")
int drive_ip4(struct xdp_md *ctx)
{
	__u8 *frame = restore_size(ctx, DRIVER_FRAME4);

	return send_ip4(ctx, frame, draw_flow(), 0, 0);
}

SEC("xdp")
int drive_tagged(struct xdp_md *ctx)
{
	__u8 *frame = restore_size(ctx, DRIVER_FRAME4 + DRIVER_TAG);

	return send_ip4(ctx, frame, draw_flow(), DRIVER_TAG, 0);
}

/* The payload is a short header: its flags, the id's first octet, and a server id of two bytes. */
SEC("xdp")
int drive_quic(struct xdp_md *ctx)
{
	__u8 *frame = restore_size(ctx, DRIVER_FRAME4);
	__u32 flow = draw_flow();

	return send_ip4(ctx, frame, flow, 0, (1 + ((__u64)flow * state.quic_ids >> 32)) << 24);
}

/* Each of 8,192 clients in turn sends the next of a connection's ten packets: SYN, ACK, six more
 * with data or its acknowledgement, FIN and the last ACK. Then it starts another. */
SEC("xdp")
int drive_mixed(struct xdp_md *ctx)
{
	__u8 *frame = restore_size(ctx, DRIVER_FRAME4);
	__u32 client = state.next % 8192,
	      turn = state.next / 8192 + (driver_scramble(client) >> 20);
	__u64 flags = turn % 10 == 0 ? SYN : turn % 10 == 8 ? FIN | ACK : ACK;

	state.next++;
	return send_ip4(ctx, frame, driver_scramble(turn / 10 * 8192 + client), 0, flags << 40);
}

SEC("xdp")
int drive_ip6(struct xdp_md *ctx)
{
	__u8 *frame = restore_size(ctx, DRIVER_FRAME6);
	__u32 flow = draw_flow();

	if (!frame)
		return XDP_ABORTED;
	COPY(__u64, 0), COPY(__u32, 8), COPY(__u16, 12), COPY(__u64, 14), COPY(__u64, 22);
	AT(__u64, frame, 30) = (__u64)client_of(flow) << 32;
	COPY(__u64, 38);
	AT(__u64, frame, 46) = (__u64)service_of(flow) << 32;
	AT(__u64, frame, 54) = AT(__u64, state.frame, 54) | port_of(flow);
	COPY(__u64, 62), COPY(__u64, 70);
	bpf_tail_call(ctx, &contestant, 0);
	return XDP_ABORTED;
}

/* Measures the harness alone. */
SEC("xdp")
int idle(struct xdp_md *ctx)
{
	(void)ctx;
	return XDP_TX;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
