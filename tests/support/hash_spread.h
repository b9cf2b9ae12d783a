/* How evenly the flow hash spreads a pattern of clients over a table's slots. */
#pragma once

#include <stdint.h>

enum client_pattern {
	CLIENTS_RANDOM,
	CLIENTS_SEQUENTIAL4,
	CLIENTS_ONE_PER_SUBNET4,
	CLIENTS_PORTS4,
	CLIENTS_GRID4,
	CLIENTS_SEQUENTIAL6,
	CLIENTS_ONE_PER_SUBNET6,
	CLIENTS_PORTS6,
	CLIENTS_GRID6,
	CLIENT_PATTERN_COUNT
};

extern const char *const client_pattern_names[CLIENT_PATTERN_COUNT];

/* Chi-squared over its degrees of freedom. Random input gives 1, give or take sqrt(2 / slots).
 * A pattern of ports has only 65,536 clients. */
double hash_spread(enum client_pattern pattern, const char *hash_key, uint32_t clients,
		   uint32_t slots);
