/* Shares state with the peers. */
#include "daemon/state.h"

const struct part part_sync = { 0 };
