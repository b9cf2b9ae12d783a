/* What the veth benchmark's sink shares with its loader. */
#pragma once

#include <linux/types.h>

enum {
	WIRE_BACKENDS = 256
};

struct wire_counts {
	__u64 received[WIRE_BACKENDS]; /* by the last byte of the destination MAC */
};
