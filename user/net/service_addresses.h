/* On a backend under direct return: holds the service addresses, without claiming them on the link.
 */
#pragma once

#include "lib/address.h"
#include "lib/error.h"

/* Sets the ARP settings, puts the addresses on the loopback device, and takes off those that an
 * earlier call put there and that are no longer wanted. Addresses that somebody else added stay.
 * Calls `removed` for each that goes. */
int service_addresses_hold(const struct address *addresses, size_t count,
			   void (*removed)(const struct address *address), struct error *err);
