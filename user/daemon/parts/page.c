/* The status page. */
#include "daemon/state.h"

const struct part part_page = { 0 };
