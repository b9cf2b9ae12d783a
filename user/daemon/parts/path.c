#include "daemon/parts/path.h"

void path_limit_mtu(const struct daemon *daemon, const struct address *backend,
		    struct next_hop *hop)
{
	(void)daemon, (void)backend, (void)hop;
}

const struct part part_path = { 0 };
