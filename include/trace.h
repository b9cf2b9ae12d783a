/* A packet's flow and the decision about it, as the balancer reports them while tracing. */
#pragma once

#include <linux/types.h>

/* IPv4 addresses fill the first four bytes; the rest is zero. */
struct lb_flow {
	__u64 client[2], service[2];
	__be16 client_port, service_port;
	__u8 family;   /* 4 or 6; 0 before an IP header is read */
	__u8 protocol; /* IPPROTO_* */
	__u16 reserved;
};

enum {
	LB_NO_SLOT = 0xffffffff
};

struct lb_decision {
	__u32 service; /* its offset in the arena; 0: none */
	__u32 slot;
	__u32 entropy; /* the same for all of a flow's packets */
	__u16 owner, seat;
	__u8 choice; /* enum lb_choice */
	__u8 watched;
	__u8 is_reply; /* NAT: the packet comes from the backend; the flow is still the client's */
	__u8 rule;     /* which of the guards' rules has dropped it */
	__u8 rule_length; /* that of its prefix */
	__u8 in_pieces;   /* it is too big, and the daemon sends it */
	__u8 reserved[2];
};

struct lb_trace_filter {
	__u64 client[2], client_mask[2];
	__u64 until;    /* tracing ends by itself at this time */
	__u64 interval; /* nanoseconds between events on a CPU; 0: report all */
	__u32 service;  /* its id + 1; 0: any */
	__be16 client_port;
	__u8 family;    /* of `client`; 0: any */
	__u8 unmatched; /* also report what is not for a service */
	__u8 drops_only;
	__u8 reserved[7];
};

enum {
	LB_TRACE_BYTES = 256
};

struct lb_trace_event {
	struct lb_flow flow;
	struct lb_decision decision;
	__u64 time;
	__u32 size, captured; /* of the frame as it arrived */
	__u16 service_id;
	__u8 outcome; /* enum lb_outcome */
	__u8 reserved[5];
	__u8 frame[LB_TRACE_BYTES];
	/* From layout 2 on. The flow as the backend sees it under NAT; else its family is 0. */
	struct lb_flow translated;
};
