/* Tells the program which destination MACs are ours on each device. */
#pragma once

#include "dataplane/dataplane.h"
#include "dataplane/parts.h"

/* The most room that their list takes in the arena. */
enum {
	INGRESS_SIZE = sizeof(struct lb_pair) * 2 * INGRESS_MAX_MACS
};

/* The whole list, which the general path searches. */
void ingress_write(struct parts *parts, const struct dataplane_desired *desired);
/* The first few of each device, for the fast path. A packet that finds these half written is left
 * to the general path. */
void ingress_publish(struct lb_header *header, const struct dataplane_desired *desired);
