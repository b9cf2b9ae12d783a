/* The driver for NAT, which plays the backends too. It works as driver.bpf.c does. */
#include <linux/bpf.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "nat_driver.h"

enum {
	FIN = 0x01,
	SYN = 0x02,
	ACK = 0x10,
	SERVICE_PORT = 80,
	SOME_CHECKSUM = 0x1234, /* the balancer adjusts checksums, and does not test them */
};

struct nat_driver_state state;

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} contestant SEC(".maps");

#define AT(type, offset) (*(volatile type *)(frame + (offset))) /* NOLINT */

/* The frame is adjusted by zero, so that this harness costs what Katran's does. */
static __always_inline __u8 *start_repeat(struct xdp_md *ctx)
{
	__u8 *frame;

	if (state.seen++ == state.mark) {
		state.started = state.ended;
		state.ended = bpf_ktime_get_ns();
		state.mark += state.span;
	}
	if (bpf_xdp_adjust_head(ctx, 0))
		return NULL;
	frame = (void *)(long)ctx->data;
	return frame + DRIVER_FRAME4 > (__u8 *)(long)ctx->data_end ? NULL : frame;
}

/* Numbers are in host order. */
static __always_inline int send_segment(struct xdp_md *ctx, __u8 *frame, __u64 source,
					__u64 destination, __u32 ports, __u32 flags)
{
	AT(__u64, 0) = 0x0002020000000002; /* to 02:00:00:00:00:02, from 02:00:00:00:00:01 */
	AT(__u32, 8) = 0x01000000;
	AT(__u16, 12) = bpf_htons(0x0800);
	AT(__u64, 14) = 0x45 | (DRIVER_FRAME4 - 14) << 24 | 0x40ULL << 48;
	AT(__u32, 22) = 64 | 6 << 8 | SOME_CHECKSUM << 16;
	AT(__u64, 26) = __builtin_bswap32(source) | (__u64)__builtin_bswap32(destination) << 32;
	AT(__u64, 34) = __builtin_bswap32(ports);
	AT(__u64, 42) = (__u64)(0x50 | flags << 8) << 32;
	AT(__u64, 50) = SOME_CHECKSUM;
	AT(__u32, 58) = 0;
	AT(__u16, 62) = 0;
	bpf_tail_call(ctx, &contestant, 0);
	return XDP_ABORTED;
}

static __always_inline int send_request(struct xdp_md *ctx, __u8 *frame, __u32 number, __u32 flags)
{
	__u32 flow = driver_scramble(number);

	return send_segment(ctx, frame, driver_client(flow), DRIVER_FIRST_SERVICE,
			    (0x8000 | flow >> 17) << 16 | SERVICE_PORT, flags);
}

static __always_inline int send_reply(struct xdp_md *ctx, __u8 *frame, __u32 reply, __u32 flags)
{
	return send_segment(ctx, frame, NAT_DRIVER_BACKENDS | reply >> 16, NAT_DRIVER_SOURCE,
			    NAT_DRIVER_PORT << 16 | (__u16)reply, flags);
}

SEC("xdp.frags")
int drive_requests(struct xdp_md *ctx)
{
	__u8 *frame = start_repeat(ctx);

	state.random = state.random * 6364136223846793005ULL + 1442695040888963407ULL;
	return frame ? send_request(ctx, frame, (state.random >> 32) * state.flows >> 32, ACK)
		     : XDP_ABORTED;
}

/* The list has been shuffled, so that reading it in order costs the harness no trip to memory. */
SEC("xdp.frags")
int drive_replies(struct xdp_md *ctx)
{
	__u8 *frame = start_repeat(ctx);

	state.next = state.next + 1 < state.flows ? state.next + 1 : 0;
	return frame ? send_reply(ctx, frame, state.replies[state.next % NAT_DRIVER_MOST_FLOWS],
				  ACK)
		     : XDP_ABORTED;
}

/* One connection after the other. The backend answers the SYN that the last repeat has left. */
SEC("xdp.frags")
int drive_connections(struct xdp_md *ctx)
{
	__u8 *frame = start_repeat(ctx);
	__u32 stage = state.stage, number = state.next;

	if (!frame)
		return XDP_ABORTED;
	state.stage = stage + 1 < state.stages ? stage + 1 : 0;
	state.next += !state.stage;
	if (stage == 1) {
		state.reply = AT(__u8, 33) << 16 | bpf_ntohs(AT(__u16, 34));
		state.replies[number % NAT_DRIVER_MOST_FLOWS] = state.reply;
	}
	if (stage == 1 || stage == 4)
		return send_reply(ctx, frame, state.reply, stage == 1 ? SYN | ACK : FIN | ACK);
	return send_request(ctx, frame, number, stage == 0 ? SYN : stage == 3 ? FIN | ACK : ACK);
}

/* Measures the harness alone. */
SEC("xdp.frags")
int idle(struct xdp_md *ctx)
{
	(void)ctx;
	return XDP_TX;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
