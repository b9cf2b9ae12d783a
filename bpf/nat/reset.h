/* Turns a segment of no connection into the reset that a host would send (RFC 9293, 3.10.7.1). */
#pragma once

#include "../reply.h"
#include "rewrite.h"

LB_INLINE void nat_compose_reset(const struct lb_ip *ip, struct nat_work *work)
{
	struct tcp_header *tcp = &work->header.tcp;
	__u32 length = transport_size(ip) - tcp_header_size(tcp) + !!(tcp->flags & TCP_SYN) +
		       !!(tcp->flags & TCP_FIN);
	bool has_ack = tcp->flags & TCP_ACK;

	lb_nat_reverse(&work->in, &work->out);
	*tcp = (struct tcp_header){
		.sequence = has_ack ? tcp->acknowledgement : 0,
		.acknowledgement = has_ack ? 0 : bpf_htonl(bpf_ntohl(tcp->sequence) + length),
		.words = TCP_HEADER << 2,
		.flags = has_ack ? TCP_RST : TCP_RST | TCP_ACK,
	};
	work->header.ports = work->out.ports;
	tcp->checksum = checksum_fold(nat_address_sum(&work->out) + pseudo_rest(TCP_HEADER, false) +
				      nat_header_sum(&work->header));
}

LB_STEP nat_reset(struct xdp_md *ctx, const struct lb_packet *pkt, struct nat_work *work)
{
	__u32 start, ip_size;
	void *ip;

	if (!NAT_ON || !pkt || !work)
		return LB_DROP_NO_HEADROOM;
	start = pkt->ip.inner.start;
	nat_compose_reset(&pkt->ip, work);
	if (nat_is_ip6(work)) {
		ip = work->buffer;
		ip_size = sizeof(struct ip6_header);
		write_ip6(ip, work->out.addresses, IPPROTO_TCP, TCP_HEADER, 0);
	} else {
		ip = work->buffer + 1; /* so that the addresses, which are one word, are aligned */
		ip_size = sizeof(struct ip4_header);
		write_ip4(ip, work->out.addresses[0], lb_address_sum(work->out.addresses[0]),
			  IPPROTO_TCP, ip4_first_word(0, ip_size + TCP_HEADER),
			  (__u32)bpf_htons(IP4_DONT_FRAGMENT) << 16);
	}
	if (bpf_xdp_adjust_tail(ctx, start + ip_size + TCP_HEADER - pkt->frame_size) ||
	    !reply_turn_round(ctx, start, 0) || bpf_xdp_store_bytes(ctx, start, ip, ip_size) ||
	    !FRAME_WRITE(ctx, start + ip_size, &work->header.tcp))
		return LB_DROP_NO_HEADROOM;
	return LB_REPLIED_RESET;
}
