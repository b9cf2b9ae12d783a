/* The results of a replay, for scripts and for people. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "replay/replay.h"

/* NULL without memory. `complete` says that the recording was read to its proper end. */
json_t *report_to_json(const struct tally *tally, const struct replay_plan *plan, bool complete);
void report_print(FILE *to, const struct tally *tally, const struct replay_plan *plan);
/* One line for each thing that makes the results say less than the user may think. */
void report_warn(FILE *to, const struct tally *tally, const struct replay_plan *plan);
