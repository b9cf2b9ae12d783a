/* What the veth benchmark's sink shares with its loader. */
#pragma once

#include <linux/types.h>

enum {
	WIRE_BACKENDS = 256,
	WIRE_BACKEND_MARK = 9 /* the fifth byte of a backend's MAC */
};

struct wire_counts {
	__u64 received[WIRE_BACKENDS]; /* by the last byte of the destination MAC */
	__u64 returned;                /* replies that came back for the client */
	__u64 answers;                 /* set by the loader: whether the backends reply */
};
