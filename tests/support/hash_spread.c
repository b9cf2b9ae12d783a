#include "support/hash_spread.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/service_ring.h"

const char *const client_pattern_names[CLIENT_PATTERN_COUNT] = {
	[CLIENTS_RANDOM] = "random IPv4 addresses and ports",
	[CLIENTS_SEQUENTIAL4] = "sequential IPv4 addresses",
	[CLIENTS_ONE_PER_SUBNET4] = "one address in each /24",
	[CLIENTS_PORTS4] = "one IPv4 address, every port",
	[CLIENTS_GRID4] = "one /24, sequential ports",
	[CLIENTS_SEQUENTIAL6] = "one /64, sequential addresses",
	[CLIENTS_ONE_PER_SUBNET6] = "one address in each /64",
	[CLIENTS_PORTS6] = "one IPv6 address, every port",
	[CLIENTS_GRID6] = "one /64, 256 addresses, sequential ports",
};

/* Client number n adds n to the 32 bits at `offset`, or only its low byte with a `port_shift`. */
static const struct {
	const char *base;
	int offset, address_shift, port_shift; /* -1: that part is fixed */
} shapes[CLIENT_PATTERN_COUNT] = {
	[CLIENTS_RANDOM] = { "0.0.0.0", 0, 0, -1 },
	[CLIENTS_SEQUENTIAL4] = { "10.0.0.0", 0, 0, -1 },
	[CLIENTS_ONE_PER_SUBNET4] = { "10.0.0.1", 0, 8, -1 },
	[CLIENTS_PORTS4] = { "198.51.100.7", 0, -1, 0 },
	[CLIENTS_GRID4] = { "198.51.100.0", 0, 0, 8 },
	[CLIENTS_SEQUENTIAL6] = { "2001:db8:1:2::", 12, 0, -1 },
	[CLIENTS_ONE_PER_SUBNET6] = { "2001:db8::1", 4, 0, -1 },
	[CLIENTS_PORTS6] = { "2001:db8::7", 12, -1, 0 },
	[CLIENTS_GRID6] = { "2001:db8:1:2::", 12, 0, 8 },
};

static uint16_t make_client(enum client_pattern pattern, uint32_t n, struct address *client)
{
	int address_shift = shapes[pattern].address_shift, port_shift = shapes[pattern].port_shift;
	uint32_t word, step = port_shift > 0 ? n % 256 : n;

	memcpy(&word, client->bytes + shapes[pattern].offset, sizeof(word));
	word = htobe32(be32toh(word) + (address_shift < 0 ? 0 : step << address_shift));
	memcpy(client->bytes + shapes[pattern].offset, &word, sizeof(word));
	return 40000 + (port_shift < 0 ? 0 : n >> port_shift);
}

double hash_spread(enum client_pattern pattern, const char *hash_key, uint32_t clients,
		   uint32_t slots)
{
	struct config_service service = { .table_size = slots };
	struct lb_hash_key key = service_ring_key(hash_key);
	uint32_t *counts = calloc(slots, sizeof(*counts));
	unsigned short seed[3];
	double squares = 0, mean;
	struct address base;

	if (!counts || address_parse(shapes[pattern].base, &base))
		abort();
	memcpy(seed, &key, sizeof(seed));
	if (shapes[pattern].address_shift < 0 && clients > 65536)
		clients = 65536;
	for (uint32_t n = 0; n < clients; n++) {
		struct address client = base;
		bool random = pattern == CLIENTS_RANDOM;
		uint16_t port = make_client(pattern, random ? jrand48(seed) : n, &client);

		counts[service_ring_client_slot(&service, &key, &client,
						random ? jrand48(seed) : port)]++;
	}
	mean = (double)clients / slots;
	for (uint32_t slot = 0; slot < slots; slot++)
		squares += (counts[slot] - mean) * (counts[slot] - mean);
	free(counts);
	return squares / mean / (slots - 1);
}
