/* Address translation. */
#include "daemon/state.h"

const struct part part_nat = { 0 };
