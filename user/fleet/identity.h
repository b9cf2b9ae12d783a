/* What tells one balancer from another in a fleet. */
#pragma once

#include <jansson.h>

#include "config/config.h"

/* `node`, or else the host name and the first address of the balanced interfaces. */
void identity_node(const struct config *settings, char node[CONFIG_NAME_SIZE]);

/* Sixteen bits of a hash of `hash_key`: enough to show a mismatch, too few to confirm a guess. */
json_t *identity_key_mark(const struct config *settings);
