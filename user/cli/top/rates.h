/* Turns two of the daemon's status reports into rates and shares. */
#pragma once

#include <jansson.h>

/* {"seconds", "packets_per_second", "bits_per_second", "drops_per_second", "flows",
 *  "drops": {REASON: per second},
 *  "services": [{"name", and the three rates, "backends": [{"address", "state", "weight",
 *  "flows", "slot_share", "packet_share", "packets_per_second", "bits_per_second"}]}]}
 * Shares are from 0 to 1. What is new in `after`, or has started again, counts from zero. */
json_t *rates_between(const json_t *before, const json_t *after, double seconds);

static inline double rates_number(const json_t *object, const char *key)
{
	return json_number_value(json_object_get(object, key));
}
