/* XDP cannot make two frames of one. So a packet that is too big, and whose sender cannot be asked
 * for smaller ones, is made ready to send and then handed to the daemon, which cuts it up. */
#pragma once

#include <linux/types.h>

enum {
	LB_IP6_LEAST_MTU = 1280, /* which a sender never goes below */
	LB_PIECES_SMALL = 2048,  /* the two sizes of frame that there are records for */
	LB_PIECES_LARGE = 10240,
	LB_PIECES_LONGEST = 10000,  /* of a packet, so that its frame fits the larger */
	LB_PIECES_A_SECOND = 10000, /* packets, on each CPU */
	LB_PIECES_BURST = 256,
	LB_PIECES_UNTIL = 0, /* the word in the arena's header: somebody reads them until then */
};

/* The frame follows. It ends with the IP packet that is to be cut. */
struct lb_oversize {
	__u32 ifindex; /* that is to send it */
	__u16 size;    /* of the frame */
	__u16 length;  /* of the IP packet */
	__u16 limit;   /* for the length of a piece */
	__u16 reserved[3];
};
