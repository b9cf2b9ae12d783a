/* Compares the balancers' reports. On each point the value that most of them have is the norm; in
 * a tie there is none, and all of them differ. */
#pragma once

#include <jansson.h>
#include <stdint.h>

/* Gives each report "differs", a list of "revision", "hash_key" and "service NAME", and "agrees".
 * `revision`, unless negative, is the norm whatever the balancers say. */
void agreement_mark(json_t *reports, int64_t revision);
