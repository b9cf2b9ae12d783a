/* The kernel's sockets that forwarded probes need. Each function gives one that does not block, or
 * a negative errno. */
#pragma once

#include "health/forward/forward.h"

/* Reads IP packets of one family as they arrive, on any device: ICMP, and what is for those ports.
 */
int sockets_open_tap(int family);
/* Sends whole frames, and reads none. */
int sockets_open_sender(void);

/* Holds a port and drops what comes for it, so the host sends no reset and no ICMP error. */
int sockets_hold_port(int family, bool tcp, uint16_t port);

/* Whether this host holds the address. Sends nothing. */
bool sockets_is_local(const struct address *address);

/* Listens on an abstract Unix address of the kernel's choice. */
int sockets_listen_locally(char name[FORWARD_RELAY_NAME_SIZE]);
