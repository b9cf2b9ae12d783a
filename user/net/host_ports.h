/* The ports that this host gives to its own connections. The settings hold for IPv6 too. */
#pragma once

#include "config/config.h"

/* net.ipv4.ip_local_port_range, or its default. */
struct config_range host_ports_own(void);
/* The ranges from 1024 up that it does not use, and so leaves to fullnat. Returns how many. */
size_t host_ports_spare(struct config_range *out, size_t room);
