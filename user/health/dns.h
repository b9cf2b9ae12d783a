/* The question of a DNS check, and the judging of its answer. */
#pragma once

#include "health/target.h"

enum {
	DNS_MAX_QUERY = 12 + 255 + 4
};

/* Asks for the A records of `name`, or for the root's NS records. The size, or 0 for a bad name. */
size_t dns_build_query(const char *name, uint16_t id, uint8_t out[DNS_MAX_QUERY]);

/* False if `reply` is no answer to that query. Else `verdict` says whether it passes. */
bool dns_judge_reply(const char *name, uint16_t id, const uint8_t *reply, size_t size,
		     struct probe_fault *verdict);
