/* Listening sockets, from /proc/net, which every kernel has without a module. */
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "doctor/backend.h"

enum {
	WORD_DIGITS = 8
};

struct listener {
	struct address address;
	unsigned long port, state;
};

/* A row starts "3: 0100007F:0050 00000000:0000 0A", with each word in the host's byte order. */
static bool parse_row(const char *row, int family, struct listener *out)
{
	char address[33], port[5], state[3], digits[WORD_DIGITS + 1] = { 0 };
	uint32_t words[4] = { 0 };

	if (sscanf(row, " %*[0-9]: %32[0-9A-F]:%4s %*s %2s", address, port, state) != 3)
		return false;
	for (size_t i = 0; i < strlen(address) / WORD_DIGITS; i++)
		words[i] =
			strtoul(memcpy(digits, address + i * WORD_DIGITS, WORD_DIGITS), NULL, 16);
	*out = (struct listener){ address_from_bytes(family, words), strtoul(port, NULL, 16),
				  strtoul(state, NULL, 16) };
	return true;
}

static bool is_any(const struct address *address)
{
	return address_equal(address, &(struct address){ .family = address->family });
}

/* An IPv6 socket may also take IPv4: on all addresses, or on one as ::ffff:a.b.c.d. */
static bool takes(const struct address *bound, const struct address *address)
{
	struct address mapped = { AF_INET6, { [10] = 0xff, 0xff } };

	memcpy(mapped.bytes + 12, address->bytes, 4);
	if (bound->family == address->family)
		return is_any(bound) || is_any(address) || address_equal(bound, address);
	return bound->family == AF_INET6 && !is_any(address) &&
	       (is_any(bound) || address_equal(bound, &mapped));
}

static bool table_includes(enum config_protocol protocol, int family, const struct address *address,
			   const struct config_range *ports, size_t port_count)
{
	unsigned long waiting = protocol == PROTOCOL_TCP ? TCP_LISTEN : TCP_CLOSE;
	struct listener one;
	bool found = false;
	char text[256];
	FILE *table;

	snprintf(text, sizeof(text), "/proc/net/%s%s", config_protocol_names[protocol],
		 family == AF_INET ? "" : "6");
	table = fopen(text, "re");
	if (!table)
		return false;
	while (!found && fgets(text, sizeof(text), table)) {
		if (!parse_row(text, family, &one) || one.state != waiting ||
		    !takes(&one.address, address))
			continue;
		for (size_t i = 0; i < port_count; i++)
			found |= one.port >= ports[i].first && one.port <= ports[i].last;
	}
	fclose(table);
	return found;
}

bool listeners_include(enum config_protocol protocol, const struct address *address,
		       const struct config_range *ports, size_t port_count)
{
	return table_includes(protocol, AF_INET, address, ports, port_count) ||
	       table_includes(protocol, AF_INET6, address, ports, port_count);
}
