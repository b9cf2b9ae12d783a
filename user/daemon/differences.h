/* What a reload has changed, in words. */
#pragma once

#include <jansson.h>

#include "config/config.h"

/* An array of lines such as "service web: backend 10.0.2.21 removed". Removals come first, and a
 * long list ends in a count of the rest. A changed key is named without its values, which may be
 * secret. */
json_t *differences_between(const struct config *before, const struct config *after);
