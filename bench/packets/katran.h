/* Loads Katran's balancer object, already built with its default options, and fills its maps as
 * its daemon would. Only the names and layouts of its maps are taken from it. */
#pragma once

#include "lane.h"

struct katran {
	struct bpf_object *object;
	int program;
};

struct katran katran_open(const char *path, const struct traffic *traffic);
void katran_close(struct katran *katran);

/* How many packets so far have found no record of their flow. */
uint64_t katran_misses(const struct katran *katran);
