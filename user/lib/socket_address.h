/* The IP address in a socket address, as getifaddrs() lists them. */
#pragma once

#include <netinet/in.h>

#include "lib/address.h"

/* Family 0 for NULL, or for an address of another kind. */
static inline struct address address_from_socket(const struct sockaddr *socket)
{
	if (socket && socket->sa_family == AF_INET)
		return address_from_bytes(AF_INET, &((const struct sockaddr_in *)socket)->sin_addr);
	if (socket && socket->sa_family == AF_INET6)
		return address_from_bytes(AF_INET6,
					  &((const struct sockaddr_in6 *)socket)->sin6_addr);
	return (struct address){ 0 };
}
