/* A traced packet as a line for people, or as JSON. `time` is in nanoseconds since 1970. */
#pragma once

#include <jansson.h>

#include "dataplane/tracer.h"

void describe_in_text(const struct traced_packet *packet, uint64_t time);
json_t *describe_in_json(const struct traced_packet *packet, uint64_t time);
