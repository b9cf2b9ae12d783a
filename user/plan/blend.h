/* The memberships that lie between a service's old and new ones, along a line of positions. */
#pragma once

#include "plan/plan.h"

struct blend;

/* Borrows both. NULL without memory. */
struct blend *blend_new(const struct config_service *old, const struct config_service *new);
void blend_free(struct blend *blend);

/* The position of the new membership; the old one is at 0. */
uint32_t blend_length(const struct blend *blend);

/* The new service with the backends of a position. The caller frees only out->backends. */
int blend_at(const struct blend *blend, uint32_t position, struct config_service *out);

/* The sum of the weights of the backends that do not drain. */
uint64_t blend_total_weight(const struct config_service *service);
