/* IP addresses of either family. Unused bytes are zero, so addresses compare and hash as bytes. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

enum {
	ADDRESS_TEXT_SIZE = 46,
	ENDPOINT_TEXT_SIZE = ADDRESS_TEXT_SIZE + 8,
	PREFIX_TEXT_SIZE = ADDRESS_TEXT_SIZE + 4,
	MAC_TEXT_SIZE = 18
};

struct address {
	uint8_t family;    /* AF_INET, AF_INET6, or 0 for none */
	uint8_t bytes[16]; /* network order; IPv4 uses the first four */
};

struct prefix {
	struct address address;
	uint8_t length;
};

/* An address, with a port or without. It has no padding, so it too compares and hashes as bytes. */
struct endpoint {
	struct address address;
	uint8_t zero;
	uint16_t port; /* host order; 0: none */
};

/* Any spelling of one address, also with /32 or /128, or in brackets. Zero or -EINVAL. */
int address_parse(const char *text, struct address *out);
/* ADDRESS/LENGTH, or a lone address. Host bits are cleared. */
int address_parse_prefix(const char *text, struct prefix *out);
/* 192.0.2.1:80 or [2001:db8::1]:80. */
int address_parse_endpoint(const char *text, struct address *out, uint16_t *port);

/* The canonical spelling; returns `text`. */
const char *address_format(const struct address *address, char text[ADDRESS_TEXT_SIZE]);
/* The same, in storage that lasts to the end of the enclosing block. */
#define ADDRESS_TEXT(address) address_format(address, (char[ADDRESS_TEXT_SIZE]){ 0 })

const char *address_format_mac(const uint8_t mac[6], char text[MAC_TEXT_SIZE]);

struct address address_from_bytes(int family, const void *bytes);
/* To the next address. The last one wraps to the first. */
void address_increment(struct address *address);
/* Turns ::ffff:a.b.c.d into a.b.c.d, and says whether it did. */
bool address_unmap(struct address *address);
/* The prefix length that a netmask stands for, or -1 if its ones are not all at the front. */
int address_mask_length(const struct address *mask);
size_t address_size(const struct address *address);
int address_compare(const struct address *a, const struct address *b);
bool address_equal(const struct address *a, const struct address *b);
socklen_t address_to_socket(const struct address *address, uint16_t port,
			    struct sockaddr_storage *out);

/* ADDRESS, ADDRESS:PORT or [ADDRESS]:PORT, with a port in 1..65535. Zero or -EINVAL. */
int endpoint_parse(const char *text, struct endpoint *out);
/* The canonical spelling, which without a port is the address's. Returns `text`. */
const char *endpoint_format(const struct address *address, uint16_t port,
			    char text[ENDPOINT_TEXT_SIZE]);
#define ENDPOINT_TEXT(address, port) endpoint_format(address, port, (char[ENDPOINT_TEXT_SIZE]){ 0 })

/* The network of this length that the address lies in. */
struct prefix prefix_of(const struct address *address, uint8_t length);
struct address prefix_last(const struct prefix *prefix);
/* Never true across families. */
bool prefix_contains(const struct prefix *prefix, const struct address *address);
/* ADDRESS/LENGTH, also for a single address. Returns `text`. */
const char *prefix_format(const struct prefix *prefix, char text[PREFIX_TEXT_SIZE]);
#define PREFIX_TEXT(prefix) prefix_format(prefix, (char[PREFIX_TEXT_SIZE]){ 0 })
