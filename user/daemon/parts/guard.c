/* Lists, blocks and rate limits. */
#include "daemon/state.h"

const struct part part_guard = { 0 };
