/* Gives any packet the tuple work->out in place of work->in. Checksums are adjusted and not made
 * anew, so a packet that was damaged on its way here still shows it. */
#pragma once

#include "../reply.h"
#include "proxy.h"

/* The sum of the header's words, but for the checksum. */
LB_INLINE __u64 ip4_sum(const struct ip4_header *header)
{
	const __u32 *words = (const void *)header;

	return (__u64)words[0] + words[1] + (__u16)words[2] + words[3] + words[4];
}

/* `hops` is taken off the TTL, and `salt` changes a fragment's id. */
LB_STEP nat_rewrite_ip4(struct xdp_md *ctx, const struct lb_ip *ip, const struct lb_nat_tuple *to,
			__u32 hops, __u32 salt)
{
	struct ip4_header header;
	__u64 before;

	if (!NAT_ON || !ip || !to || !FRAME_READ(ctx, ip->inner.start, &header))
		return LB_DROP_MALFORMED;
	if (hops && header.ttl <= hops)
		return LB_DROP_TTL_EXPIRED;
	before = ip4_sum(&header);
	header.length = bpf_htons(ip->inner.length);
	header.id ^= salt;
	header.ttl -= hops;
	header.source = to->addresses[0];
	header.destination = to->addresses[0] >> 32;
	header.checksum = checksum_add(header.checksum, checksum_fold(before) + ip4_sum(&header));
	return FRAME_WRITE(ctx, ip->inner.start, &header) ? LB_FORWARDED : LB_DROP_MALFORMED;
}

LB_STEP nat_rewrite_ip6(struct xdp_md *ctx, const struct lb_ip *ip, const struct lb_nat_tuple *to,
			__u32 hops, __u32 salt)
{
	struct ip6_header header;
	__be32 id;

	if (!NAT_ON || !ip || !to || !FRAME_READ(ctx, ip->inner.start, &header))
		return LB_DROP_MALFORMED;
	if (hops && header.hop_limit <= hops)
		return LB_DROP_TTL_EXPIRED;
	header.payload_length = bpf_htons(ip->inner.length - sizeof(header));
	header.hop_limit -= hops;
	__builtin_memcpy(header.source, to->addresses, sizeof(header.source));
	__builtin_memcpy(header.destination, to->addresses + 2, sizeof(header.destination));
	id = ip->datagram_id ^ salt;
	if (salt && !FRAME_WRITE(ctx, ip->piece_start - sizeof(id), &id))
		return LB_DROP_MALFORMED;
	return FRAME_WRITE(ctx, ip->inner.start, &header) ? LB_FORWARDED : LB_DROP_MALFORMED;
}

LB_INLINE enum lb_outcome nat_rewrite_ip(struct xdp_md *ctx, const struct lb_ip *ip,
					 const struct lb_nat_tuple *to, __u32 hops, __u32 salt)
{
	return ip->inner.family == 4 ? nat_rewrite_ip4(ctx, ip, to, hops, salt)
				     : nat_rewrite_ip6(ctx, ip, to, hops, salt);
}

LB_INLINE bool nat_keeps_source(const struct nat_work *work)
{
	const __u64 *in = work->in.addresses, *out = work->out.addresses;

	return nat_is_ip6(work) ? in[0] == out[0] && in[1] == out[1]
				: (__u32)in[0] == (__u32)out[0];
}

/* Clients that come to share a source address must not share the ids of their fragments. */
LB_INLINE __u32 nat_salt(const struct lb_ip *ip, const struct nat_work *work)
{
	if (!ip->is_piece || work->side != LB_NAT_CLIENT || nat_keeps_source(work))
		return 0;
	return lb_mix(work->in.addresses[0] ^ lb_mix(work->in.addresses[1])) >> 32;
}

/* In work->header. UDP's zero means that there is no checksum, and its other zero is 0xffff. */
LB_INLINE void nat_set_ports(struct nat_work *work, __u32 ports)
{
	union nat_transport *header = &work->header;
	__u64 sum = work->sum + nat_address_change(&work->in, &work->out) +
		    sum_of_change(header->ports, ports);

	header->ports = ports;
	if (!nat_is_udp(work))
		header->tcp.checksum = checksum_add(header->tcp.checksum, sum);
	else if (header->udp.checksum)
		header->udp.checksum = checksum_add(header->udp.checksum, sum) ?: 0xffff;
}

LB_INLINE bool nat_write_header(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	return nat_is_udp(work) ? FRAME_WRITE(ctx, ip->transport, &work->header.udp)
				: FRAME_WRITE(ctx, ip->transport, &work->header.tcp);
}

/* Adds up to a buffer's worth of the frame to work->sum. */
LB_STEP nat_sum_chunk(struct xdp_md *ctx, struct nat_work *work, __u32 offset, __u64 size)
{
	__u64 *words, sum = 0;

	if (!NAT_ON || !work)
		return 0;
	words = (void *)work->buffer;
	if (--size >= NAT_BUFFER)
		size = NAT_BUFFER - 1;
	else
		__builtin_memset(words, 0, NAT_BUFFER);
	OPAQUE(size);
	bpf_xdp_load_bytes(ctx, offset, words, (size & (NAT_BUFFER - 1)) + 1);
#pragma unroll
	for (int i = 0; i < NAT_BUFFER / 4; i++)
		sum += ONCE(work->buffer[i]);
	work->sum += sum;
	return 0;
}

/* Makes the checksum of a segment that has been rewritten. */
LB_STEP nat_finish_checksum(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	__u32 size;
	__sum16 was;

	if (!NAT_ON || !ip || !work)
		return false;
	size = transport_size(ip);
	was = nat_is_udp(work) ? work->header.udp.checksum : work->header.tcp.checksum;
	work->sum = nat_address_sum(&work->out) + pseudo_rest(size, nat_is_udp(work)) + (__u16)~was;
#pragma nounroll
	for (__u32 done = 0; done < 0x10000 && done < size; done += NAT_BUFFER)
		nat_sum_chunk(ctx, work, ip->transport + done, size - done);
	if (nat_is_udp(work))
		work->header.udp.checksum = checksum_fold(work->sum) ?: 0xffff;
	else
		work->header.tcp.checksum = checksum_fold(work->sum);
	return nat_write_header(ctx, ip, work);
}

LB_INLINE bool nat_is_unfinished(const struct lb_ip *ip, const struct nat_work *work)
{
	bool is_udp = nat_is_udp(work);

	if (ip->is_piece || (is_udp && bpf_ntohs(work->header.udp.length) != transport_size(ip)))
		return false;
	return checksum_is_unfinished(
		is_udp ? work->header.udp.checksum : work->header.tcp.checksum,
		nat_address_sum(&work->in) + pseudo_rest(transport_size(ip), is_udp));
}

LB_STEP nat_rewrite_segment(struct xdp_md *ctx, struct lb_ip *ip, struct nat_work *work)
{
	if (!NAT_ON || !ip || !work)
		return false;
	work->unfinished = nat_is_unfinished(ip, work);
	if (work->record.state & LB_NAT_PROXIED && !proxy_edit(ctx, ip, work))
		return false;
	nat_set_ports(work, work->out.ports);
	return nat_write_header(ctx, ip, work) &&
	       (!work->unfinished || nat_finish_checksum(ctx, ip, work));
}

LB_INLINE __u64 nat_header_sum(const union nat_transport *header)
{
	return (__u64)header->words[0] + header->words[1] + header->words[2] + header->words[3] +
	       header->words[4];
}

/* Gives the quoted packet the ports that its sender gave it, and leaves in work->sum what the whole
 * quote's change adds to the error's own checksum. A short quote of TCP ends before the checksum.
 */
LB_STEP nat_rewrite_quote(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	union nat_transport *header;
	bool is_long;
	__u64 before;

	if (!NAT_ON || !ip || !work)
		return false;
	header = &work->header;
	is_long = !nat_is_udp(work) &&
		  ip_is_whole(ip, work->quoted.transport - ip->transport + sizeof(header->tcp));
	*header = (union nat_transport){ .words = { 0 } };
	if (!(is_long ? FRAME_READ(ctx, work->quoted.transport, &header->tcp)
		      : FRAME_READ(ctx, work->quoted.transport, &header->udp)))
		return false;
	before = nat_header_sum(header);
	lb_nat_reverse(&work->out, &work->sent);
	REREAD();
	proxy_edit_quote(work);
	nat_set_ports(work, work->sent.ports);
	REREAD();
	if (!is_long)
		header->tcp.checksum = 0;
	/* An IPv4 header's own checksum makes up for its addresses. */
	work->sum = checksum_fold(before) + nat_header_sum(header) +
		    (nat_is_ip6(work) ? nat_address_change(&work->in, &work->out) : 0);
	return is_long ? FRAME_WRITE(ctx, work->quoted.transport, &header->tcp)
		       : FRAME_WRITE(ctx, work->quoted.transport, &header->udp);
}

/* Where the connection's source is translated, the error takes it too, as its sender's own address
 * may mean nothing on the other side. Leaves the error's new addresses in work->out. */
LB_STEP nat_rewrite_error(struct xdp_md *ctx, const struct lb_ip *ip, struct nat_work *work)
{
	struct icmp_header icmp;

	if (!NAT_ON || !ip || !work || !FRAME_READ(ctx, ip->transport, &icmp))
		return false;
	if (nat_keeps_source(work))
		nat_set_addresses(&work->out, ip->source, nat_flow_of(&work->out).service);
	nat_set_addresses(&work->in, ip->source, ip->destination);
	if (nat_is_ip6(work))
		work->sum += nat_address_change(&work->in, &work->out);
	icmp.checksum = checksum_add(icmp.checksum, work->sum);
	return FRAME_WRITE(ctx, ip->transport, &icmp);
}

/* Leaves the link header to the caller. */
LB_INLINE enum lb_outcome nat_rewrite(struct xdp_md *ctx, struct lb_ip *ip, struct nat_work *work)
{
	work->sum = 0;
	if (work->role == NAT_SEGMENT && !nat_rewrite_segment(ctx, ip, work))
		return LB_DROP_MALFORMED;
	if (work->role == NAT_ERROR &&
	    (!nat_rewrite_quote(ctx, ip, work) ||
	     nat_rewrite_ip(ctx, &work->quoted, &work->sent, 0, 0) != LB_FORWARDED ||
	     !nat_rewrite_error(ctx, ip, work)))
		return LB_DROP_MALFORMED;
	return nat_rewrite_ip(ctx, ip, &work->out, 1, nat_salt(ip, work));
}
