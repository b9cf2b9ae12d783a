/* Path MTUs, and packets that are too big for them. */
#pragma once

#include "daemon/state.h"

/* Lowers the MTU of `hop` to what has been learnt of the way to this backend. */
void path_limit_mtu(const struct daemon *daemon, const struct address *backend,
		    struct next_hop *hop);
