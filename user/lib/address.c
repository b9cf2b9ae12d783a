#include "lib/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int parse_bare(const char *text, size_t length, struct address *out)
{
	char copy[ADDRESS_TEXT_SIZE];

	if (length >= 2 && text[0] == '[' && text[length - 1] == ']') {
		text++;
		length -= 2;
	}
	if (length >= sizeof(copy))
		return -EINVAL;
	memcpy(copy, text, length);
	copy[length] = '\0';
	*out = (struct address){ .family = strchr(copy, ':') ? AF_INET6 : AF_INET };
	return inet_pton(out->family, copy, out->bytes) == 1 ? 0 : -EINVAL;
}

static long parse_decimal(const char *text, long most)
{
	size_t digits = strspn(text, "0123456789");
	long value;

	if (!digits || digits > 5 || text[digits])
		return -EINVAL;
	value = strtol(text, NULL, 10);
	return value <= most ? value : -EINVAL;
}

int address_parse_prefix(const char *text, struct prefix *out)
{
	const char *slash = strchrnul(text, '/');
	long bits, length;

	if (parse_bare(text, slash - text, &out->address))
		return -EINVAL;
	bits = 8 * (long)address_size(&out->address);
	length = *slash ? parse_decimal(slash + 1, bits) : bits;
	if (length < 0)
		return -EINVAL;
	*out = prefix_of(&out->address, length);
	return 0;
}

int address_parse(const char *text, struct address *out)
{
	struct prefix prefix;

	if (address_parse_prefix(text, &prefix) ||
	    prefix.length != 8 * address_size(&prefix.address))
		return -EINVAL;
	*out = prefix.address;
	return 0;
}

int address_parse_endpoint(const char *text, struct address *out, uint16_t *port)
{
	const char *colon = strrchr(text, ':');
	long number = colon ? parse_decimal(colon + 1, UINT16_MAX) : -EINVAL;

	if (number < 0 || parse_bare(text, colon - text, out))
		return -EINVAL;
	if (out->family == AF_INET6 && text[0] != '[')
		return -EINVAL;
	*port = number;
	return 0;
}

const char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE])
{
	if (!inet_ntop(address->family, address->bytes, text, ADDRESS_TEXT_SIZE))
		snprintf(text, ADDRESS_TEXT_SIZE, "none");
	return text;
}

const char *address_format_mac(const uint8_t mac[6], char text[MAC_TEXT_SIZE])
{
	snprintf(text, MAC_TEXT_SIZE, "%02x:%02x:%02x:%02x:%02x:%02x", mac[0], mac[1], mac[2],
		 mac[3], mac[4], mac[5]);
	return text;
}

struct address address_from_bytes(int family, const void *bytes)
{
	struct address address = { .family = family };

	memcpy(address.bytes, bytes, address_size(&address));
	return address;
}

void address_increment(struct address *address)
{
	for (size_t i = address_size(address); i-- && !++address->bytes[i];)
		;
}

bool address_unmap(struct address *address)
{
	static const uint8_t mapped[12] = { [10] = 0xff, 0xff };

	if (address->family != AF_INET6 || memcmp(address->bytes, mapped, sizeof(mapped)))
		return false;
	*address = address_from_bytes(AF_INET, address->bytes + sizeof(mapped));
	return true;
}

int address_mask_length(const struct address *mask)
{
	struct prefix network;
	int length = 0;

	for (size_t i = 0; i < sizeof(mask->bytes); i++)
		length += __builtin_popcount(mask->bytes[i]);
	network = prefix_of(mask, length);
	return address_equal(&network.address, mask) ? length : -1;
}

size_t address_size(const struct address *address)
{
	return address->family == AF_INET6 ? 16 : 4;
}

int address_compare(const struct address *a, const struct address *b)
{
	return memcmp(a, b, sizeof(*a));
}

bool address_equal(const struct address *a, const struct address *b)
{
	return address_compare(a, b) == 0;
}

socklen_t address_to_socket(const struct address *address, uint16_t port,
			    struct sockaddr_storage *out)
{
	struct sockaddr_in6 *v6 = (struct sockaddr_in6 *)out;
	struct sockaddr_in *v4 = (struct sockaddr_in *)out;

	*out = (struct sockaddr_storage){ .ss_family = address->family };
	if (address->family == AF_INET6) {
		v6->sin6_port = htons(port);
		memcpy(&v6->sin6_addr, address->bytes, 16);
		return sizeof(*v6);
	}
	v4->sin_port = htons(port);
	memcpy(&v4->sin_addr, address->bytes, 4);
	return sizeof(*v4);
}

int endpoint_parse(const char *text, struct endpoint *out)
{
	*out = (struct endpoint){ 0 };
	if (!address_parse(text, &out->address))
		return 0;
	return address_parse_endpoint(text, &out->address, &out->port) || !out->port ? -EINVAL : 0;
}

const char *endpoint_format(const struct address *address, uint16_t port,
			    char text[ENDPOINT_TEXT_SIZE])
{
	if (!port)
		return address_format(address, text);
	snprintf(text, ENDPOINT_TEXT_SIZE, address->family == AF_INET6 ? "[%s]:%u" : "%s:%u",
		 ADDRESS_TEXT(address), port);
	return text;
}

struct prefix prefix_of(const struct address *address, uint8_t length)
{
	struct prefix prefix = { { .family = address->family }, length };

	memcpy(prefix.address.bytes, address->bytes, length / 8);
	if (length % 8)
		prefix.address.bytes[length / 8] =
			address->bytes[length / 8] & 0xff00 >> length % 8;
	return prefix;
}

struct address prefix_last(const struct prefix *prefix)
{
	struct address last = prefix->address;

	for (size_t i = prefix->length / 8; i < address_size(&last); i++)
		last.bytes[i] |= i == prefix->length / 8U ? 0xff >> prefix->length % 8 : 0xff;
	return last;
}

bool prefix_contains(const struct prefix *prefix, const struct address *address)
{
	struct prefix network = prefix_of(address, prefix->length);

	return address_equal(&network.address, &prefix->address);
}

const char *prefix_format(const struct prefix *prefix, char text[PREFIX_TEXT_SIZE])
{
	snprintf(text, PREFIX_TEXT_SIZE, "%s/%u", ADDRESS_TEXT(&prefix->address), prefix->length);
	return text;
}
