/* Whose packet is this? Only TCP can tell: a segment, or an ICMP error about one, is ours if this
 * host has its connection in any state, or issued the SYN cookie that it returns. */
#pragma once

#include <linux/tcp.h>

#include "parse.h"

enum claim {
	CLAIM_ANYONE, /* a SYN, UDP, a fragment: no other backend has a better claim */
	CLAIM_OURS,
	CLAIM_NOT_OURS,
};

/* <linux/icmp.h> pulls in headers of the C library, which do not build for BPF. */
enum {
	ICMP4_UNREACHABLE = 3,
	ICMP4_TIME_EXCEEDED = 11,
	ICMP4_PARAMETER_PROBLEM = 12,
	ICMP6_FIRST_INFORMATIONAL = 128,
	ICMP_HEADER_SIZE = 8,
};

struct endpoint {
	const struct agent_address *address;
	__be16 port;
};

/* The connection's socket, or else the listener. bpf_sk_lookup_tcp() would not do: it gives the
 * listener for a handshake in progress. */
static __always_inline struct bpf_sock *find_socket(struct __sk_buff *skb, struct endpoint client,
						    struct endpoint server)
{
	struct bpf_sock_tuple tuple;

	if (client.address->version == 4) {
		tuple.ipv4.saddr = client.address->words[0];
		tuple.ipv4.daddr = server.address->words[0];
		tuple.ipv4.sport = client.port;
		tuple.ipv4.dport = server.port;
		return bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	__builtin_memcpy(tuple.ipv6.saddr, client.address->words, sizeof(tuple.ipv6.saddr));
	__builtin_memcpy(tuple.ipv6.daddr, server.address->words, sizeof(tuple.ipv6.daddr));
	tuple.ipv6.sport = client.port;
	tuple.ipv6.dport = server.port;
	return bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
}

static __always_inline bool returns_our_cookie(struct __sk_buff *skb, struct bpf_sock *listener,
					       __u32 ip_start, struct tcphdr *tcp)
{
	union ip_header ip;

	/* With the TCP header behind it, even an IPv4 header has this many bytes. */
	return LOAD(skb, ip_start, &ip) &&
	       !bpf_tcp_check_syncookie(listener, &ip, sizeof(ip), tcp, sizeof(*tcp));
}

static __always_inline enum claim claim_segment(struct __sk_buff *skb, const struct tunnel *tunnel)
{
	const struct ip_packet *ip = &tunnel->inner;
	struct bpf_sock *socket;
	struct tcphdr tcp;
	bool ours;

	if (!READ(skb, ip->payload, &tcp) || (tcp.syn && !tcp.ack))
		return CLAIM_ANYONE;
	socket = find_socket(skb, (struct endpoint){ &ip->source, tcp.source },
			     (struct endpoint){ &ip->destination, tcp.dest });
	if (!socket)
		return CLAIM_NOT_OURS;
	ours = socket->state != BPF_TCP_LISTEN ||
	       returns_our_cookie(skb, socket, tunnel->inner_start, &tcp);
	bpf_sk_release(socket);
	return ours ? CLAIM_OURS : CLAIM_NOT_OURS;
}

static __always_inline bool is_icmp_error(struct __sk_buff *skb, const struct ip_packet *ip)
{
	bool ipv4 = ip->source.version == 4;
	__u8 type;

	if (ip->protocol != (ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6) ||
	    !LOAD(skb, ip->payload, &type))
		return false;
	if (!ipv4)
		return type < ICMP6_FIRST_INFORMATIONAL;
	return type == ICMP4_UNREACHABLE || type == ICMP4_TIME_EXCEEDED ||
	       type == ICMP4_PARAMETER_PROBLEM;
}

/* An error quotes a reply, whose source is the server. */
static __always_inline enum claim claim_error(struct __sk_buff *skb, const struct ip_packet *ip)
{
	struct bpf_sock *socket;
	struct ip_packet reply;
	__be16 ports[2];
	bool ours;

	if (!parse_ip(skb, ip->payload + ICMP_HEADER_SIZE, ip->source.version, &reply) ||
	    !find_transport(skb, &reply) || reply.protocol != IPPROTO_TCP ||
	    !LOAD(skb, reply.payload, &ports))
		return CLAIM_ANYONE;
	socket = find_socket(skb, (struct endpoint){ &reply.destination, ports[1] },
			     (struct endpoint){ &reply.source, ports[0] });
	if (!socket)
		return CLAIM_NOT_OURS;
	ours = socket->state != BPF_TCP_LISTEN;
	bpf_sk_release(socket);
	return ours ? CLAIM_OURS : CLAIM_NOT_OURS;
}

static __always_inline enum claim claim_packet(struct __sk_buff *skb, struct tunnel *tunnel)
{
	if (!find_transport(skb, &tunnel->inner))
		return CLAIM_ANYONE;
	if (tunnel->inner.protocol == IPPROTO_TCP)
		return claim_segment(skb, tunnel);
	return is_icmp_error(skb, &tunnel->inner) ? claim_error(skb, &tunnel->inner) : CLAIM_ANYONE;
}
