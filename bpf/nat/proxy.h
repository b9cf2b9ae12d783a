/* Starts a stream with a header of the PROXY protocol, version 2.
 *
 * The backend gets a SYN whose sequence number is lower by the header's size, so the client's own
 * bytes keep their numbers and nothing needs translating later. Until the backend has acknowledged
 * the header, it stands before each segment that starts the stream, the handshake's bare ACK too,
 * and the backend's acknowledgements are raised to the stream's start. */
#pragma once

#include "progress.h"

enum {
	PROXY_COMMAND = 0x21,
	PROXY_TCP4 = 0x11,
	PROXY_TCP6 = 0x21,
	PROXY_MOST = PROXY_FIXED + 36,
	TCP_OPTIONS = 40,
	TCP_OPTION_END = 0,
	TCP_OPTION_NOP = 1,
	TCP_OPTION_MSS = 2,
};

LB_INLINE __u32 tcp_header_size(const struct tcp_header *tcp)
{
	return tcp->words >> 4 << 2;
}

LB_INLINE void proxy_set_number(struct nat_work *work, __be32 *field, __u32 number)
{
	work->sum += sum_of_change(*field, bpf_htonl(number));
	*field = bpf_htonl(number);
}

LB_INLINE bool proxy_starts_stream(const struct nat_work *work)
{
	return work->side == LB_NAT_CLIENT && work->record.state & LB_NAT_HEADER_DUE &&
	       !(work->header.tcp.flags & TCP_SYN) &&
	       bpf_ntohl(work->header.tcp.sequence) == work->record.stream_start;
}

/* By how much the packet will grow. */
LB_INLINE __u32 proxy_growth(const struct nat_work *work)
{
	return work->role == NAT_SEGMENT && proxy_starts_stream(work) &&
			       !(work->header.tcp.flags & TCP_RST)
		       ? proxy_header_size(work)
		       : 0;
}

/* Into the buffer, padded with zeroes. Gives the sum of its words. */
LB_INLINE __u64 proxy_compose(struct nat_work *work)
{
	__u32 *words = work->buffer, size = proxy_header_size(work);
	__u64 sum = 0;

	__builtin_memcpy(words, "\r\n\r\n\0\r\nQUIT\n", 12);
	words[3] = PROXY_COMMAND | (nat_is_ip6(work) ? PROXY_TCP6 : PROXY_TCP4) << 8 |
		   (size - PROXY_FIXED) << 24;
	__builtin_memcpy(words + 4, work->in.addresses, sizeof(work->in.addresses));
	words[12] = nat_is_ip6(work) ? work->in.ports : 0;
	if (!nat_is_ip6(work))
		words[6] = work->in.ports;
#pragma unroll
	for (int i = 0; i < PROXY_MOST / 4; i++)
		sum += words[i];
	return sum;
}

/* The headers move forward and keep their offsets. The link header is written anew later. */
LB_STEP proxy_insert(struct xdp_md *ctx, struct lb_ip *ip, struct nat_work *work)
{
	__u32 size, payload;
	__u64 last;

	if (!NAT_ON || !ip || !work)
		return false;
	size = proxy_header_size(work);
	payload = ip->transport + tcp_header_size(&work->header.tcp);
	last = payload - ip->inner.start - 1;
	OPAQUE(last);
	if (ip->is_piece || last >= NAT_BUFFER)
		return false;
	OPAQUE(last);
	last &= NAT_BUFFER - 1;
	if (bpf_xdp_load_bytes(ctx, ip->inner.start, work->buffer, last + 1) ||
	    bpf_xdp_adjust_head(ctx, -size) ||
	    bpf_xdp_store_bytes(ctx, ip->inner.start, work->buffer, last + 1))
		return false;
	work->sum += proxy_compose(work) + sum_of_change(bpf_htons(transport_size(ip)),
							 bpf_htons(transport_size(ip) + size));
	ip->inner.length += size;
	if (work->header.tcp.flags & TCP_URG) {
		__be16 urgent = bpf_htons(bpf_ntohs(work->header.tcp.urgent) + size);

		work->sum += sum_of_change(work->header.tcp.urgent, urgent);
		work->header.tcp.urgent = urgent;
	}
	if (nat_is_ip6(work))
		return !bpf_xdp_store_bytes(ctx, payload, work->buffer, PROXY_MOST);
	return !bpf_xdp_store_bytes(ctx, payload, work->buffer, PROXY_MOST - 24);
}

/* Data on a SYN would stand where the header belongs. The client sends it again. */
LB_INLINE bool proxy_trim_syn(struct xdp_md *ctx, struct lb_ip *ip, struct nat_work *work)
{
	__s32 payload = transport_size(ip) - tcp_header_size(&work->header.tcp);

	if (!payload)
		return true;
	if (ip->is_piece || bpf_xdp_adjust_tail(ctx, -(payload + ip->inner.padding)))
		return false;
	ip->inner.length -= payload;
	work->unfinished = true;
	return true;
}

/* Lowers the size in the option at this place in the frame. */
LB_INLINE void proxy_lower_mss(struct xdp_md *ctx, struct nat_work *work, __u32 place, bool is_odd)
{
	__u32 size = proxy_header_size(work);
	__be16 from, to;

	if (!FRAME_READ(ctx, place, &from) || bpf_ntohs(from) <= 2 * size)
		return;
	to = bpf_htons(bpf_ntohs(from) - size);
	if (FRAME_WRITE(ctx, place, &to))
		work->sum += is_odd ? sum_of_change(bpf_ntohs(from), bpf_ntohs(to))
				    : sum_of_change(from, to);
}

/* Gives how far the next option is, or 0 if there is no need to go on. */
LB_STEP proxy_clamp_option(struct xdp_md *ctx, struct nat_work *work, __u32 tcp, __u32 at)
{
	struct {
		__u8 kind, size;
	} option;

	if (!NAT_ON || !work || at + 4 > tcp_header_size(&work->header.tcp) ||
	    !FRAME_READ(ctx, tcp + at, &option) || option.kind == TCP_OPTION_END)
		return 0;
	if (option.kind != TCP_OPTION_MSS)
		return option.kind == TCP_OPTION_NOP ? 1 : option.size;
	proxy_lower_mss(ctx, work, tcp + at + sizeof(option), at & 1);
	return 0;
}

/* So that a full first segment still fits with the header before it. */
LB_INLINE void proxy_clamp_mss(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	__u32 at = TCP_HEADER;

#pragma nounroll
	for (int i = 0; i < TCP_OPTIONS; i++) {
		__u32 step = proxy_clamp_option(ctx, work, ip->transport, at);

		if (!step)
			return;
		at += step;
	}
}

/* For a segment of a connection with a header. Changes work->header, and may change the frame. */
LB_STEP proxy_edit(struct xdp_md *ctx, struct lb_ip *ip, struct nat_work *work)
{
	struct tcp_header *tcp;
	__u32 size;
	bool grows;

	if (!NAT_ON || !ip || !work)
		return false;
	tcp = &work->header.tcp;
	size = proxy_header_size(work);
	if (work->side == LB_NAT_BACKEND) {
		if (work->record.state & LB_NAT_HEADER_DUE && tcp->flags & TCP_ACK &&
		    work->record.stream_start - bpf_ntohl(tcp->acknowledgement) <= size)
			proxy_set_number(work, &tcp->acknowledgement, work->record.stream_start);
		if (tcp->flags & TCP_SYN)
			proxy_clamp_mss(ctx, ip, work);
		return true;
	}
	if (!(tcp->flags & TCP_SYN) && !proxy_starts_stream(work))
		return true;
	grows = proxy_growth(work);
	proxy_set_number(work, &tcp->sequence, bpf_ntohl(tcp->sequence) - size);
	if (tcp->flags & TCP_SYN)
		return proxy_trim_syn(ctx, ip, work);
	return !grows || proxy_insert(ctx, ip, work);
}

/* A client believes an error only if it quotes a sequence number of the client's own. */
LB_INLINE void proxy_edit_quote(struct nat_work *work)
{
	__u32 size = proxy_header_size(work), sequence = bpf_ntohl(work->header.tcp.sequence);

	if (work->side == LB_NAT_BACKEND && work->record.state & LB_NAT_HEADER_DUE &&
	    work->record.stream_start - size - sequence <= 1)
		proxy_set_number(work, &work->header.tcp.sequence, sequence + size);
}
