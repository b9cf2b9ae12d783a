/* The GUE header (variant 0) that the balancer writes and the agent reads.
 *
 * Without second chance it is `struct gue_header` alone, with `words` 0. With it, a
 * `struct gue_hops` follows and then the hops' addresses, in the outer header's family; `words`
 * covers both. With IPv4 hops that is the layout of GitHub's GLB. */
#pragma once

#include <linux/types.h>

enum {
	GUE_DEFAULT_PORT = 6080,
	GUE_MAX_HOPS = 4,
	GUE_HOPS_IPV4 = 0,
	GUE_HOPS_IPV6 = 0x8006,
};

struct gue_header {
	__u8 words;    /* 32-bit words that follow this header; the top three bits are zero */
	__u8 protocol; /* 4 or 41 */
	__be16 flags;  /* zero */
};

struct gue_hops {
	__be16 type;
	__u8 next; /* the hop to hand on to; equal to `count` at the last backend */
	__u8 count;
};
