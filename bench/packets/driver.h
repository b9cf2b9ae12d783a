/* What the benchmark and its driver program share. */
#pragma once

#include <linux/types.h>

enum {
	DRIVER_FRAME4 = 64, /* bytes, without the frame check sequence */
	DRIVER_FRAME6 = 78,
	DRIVER_TAG = 4,
	DRIVER_QUIC_IDS = 100,
	DRIVER_FIRST_SERVICE = 0xc6120001, /* 198.18.0.1; in IPv6, the end of 2001:db8:5::/96 */
};

struct driver_state {
	__u8 pad[2];               /* aligns the IP header */
	__u8 frame[DRIVER_FRAME6]; /* a template, with zeroes for what differs between flows */
	__u32 ip_sum;              /* of the template's IPv4 header */
	__u32 services;
	__u32 flows; /* draw from this many at random; 0: count up from `next` */
	__u32 next;
	__u32 quic_ids; /* server ids are drawn from 1 up to this */
	__u32 unused;
	__u64 random;
	__u64 seen, grown; /* repeats so far, and how many found the frame encapsulated */
	__u64 mark, span;  /* the clock is read at repeat `mark`, and `span` repeats later */
	__u64 started, ended;
};

/* From a flow's number. One to one, so that a weak hash gets no easy input. */
static inline __u32 driver_scramble(__u32 flow)
{
	flow *= 0x9e3779b1;
	flow ^= flow >> 15;
	return flow * 0x2c1b3c6d;
}

/* In 100.64.0.0/10, in host order. */
static inline __u32 driver_client(__u32 scrambled)
{
	return 0x64400000 | (scrambled & 0x3fffff);
}
