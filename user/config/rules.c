#include "config/rules.h"

#include <ctype.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "lib/text.h"

enum {
	MAX_LABEL = 63,
	MAX_DOMAIN = 253,
};

struct key {
	const void *bytes;
	size_t size, index;
};

struct match {
	struct address address;
	uint8_t protocol;
	struct config_range ports;
	uint32_t service;
};

const char *rules_address_fault(const struct address *address)
{
	static const uint8_t zero[16];
	struct address unmapped = *address;
	const uint8_t *bytes = address->bytes;

	if (!memcmp(bytes, zero, sizeof(zero)))
		return "is the wildcard address; write the address of one host";
	if (address_unmap(&unmapped))
		return "is an IPv4-mapped address; write the IPv4 address alone";
	if (address->family == AF_INET6
		    ? bytes[0] == 0xff
		    : bytes[0] >> 4 == 0xe || !memcmp(bytes, "\xff\xff\xff\xff", 4))
		return "is a multicast or broadcast address; write the address of one host";
	return NULL;
}

bool rules_has_control(const char *text)
{
	for (const uint8_t *at = (const uint8_t *)text; *at; at++)
		if (*at < ' ' || *at == 0x7f || (*at == 0xc2 && at[1] < 0xa0))
			return true;
	return false;
}

bool rules_is_path(const char *path)
{
	return *path == '/' && !strchr(path, ' ');
}

bool rules_is_host(const char *host)
{
	const char *end = host;
	struct endpoint endpoint;
	size_t digits;

	if (!strchr(host, '/') && !endpoint_parse(host, &endpoint))
		return true;
	while (isalnum((uint8_t)*end) || (*end && strchr("-._~", *end)))
		end++;
	if (*end != ':' || end == host)
		return !*end;
	digits = strspn(++end, "0123456789");
	return !end[digits] && strtoul(end, NULL, 10) <= UINT16_MAX;
}

bool rules_is_domain(const char *name)
{
	const char *at = name;

	if (!strcmp(name, "."))
		return true;
	while (*at) {
		size_t length = strcspn(at, ". ");

		at += length;
		if (!length || length > MAX_LABEL || at - name > MAX_DOMAIN)
			return false;
		at += *at == '.';
	}
	return true;
}

bool rules_is_prime(uint32_t number)
{
	for (uint64_t divisor = 2; divisor * divisor <= number; divisor++)
		if (number % divisor == 0)
			return false;
	return number > 1;
}

static int ip_version(const struct address *address)
{
	return address->family == AF_INET ? 4 : 6;
}

int rules_backend_fits(const struct config_service *service, const struct config_backend *backend,
		       struct error *err)
{
	const struct forward_mode *mode = forward_mode(service->forward);
	enum config_check check = service->health.type;

	if (backend->port && !mode->translates_destination)
		return error_set(err, -EINVAL,
				 "backend \"%s\" has a port, and %s changes no port; write the "
				 "address alone, or use \"forward: fullnat\" or nat",
				 BACKEND_TEXT(backend), mode->name);
	for (size_t i = 0; mode->translates_destination && i < service->address_count; i++)
		if (service->addresses[i].family != backend->address.family)
			return error_set(
				err, -EINVAL,
				"backend \"%s\" is IPv%d and the service address %s is IPv%d, and "
				"%s cannot translate between address families; give each family a "
				"service of its own, or use ipip or gue",
				BACKEND_TEXT(backend), ip_version(&backend->address),
				ADDRESS_TEXT(&service->addresses[i]),
				ip_version(&service->addresses[i]), mode->name);
	if (check != CHECK_NONE && check != CHECK_PING && !config_check_port(service, backend))
		return error_set(err, -EINVAL,
				 "backend \"%s\" has no port to check, since the service's is "
				 "\"any\"; give it or the check one",
				 BACKEND_TEXT(backend));
	return 0;
}

struct endpoint rules_destination(const struct config_service *service,
				  const struct config_backend *backend)
{
	struct endpoint to = { .address = backend->address,
			       .port = config_backend_port(service, backend) };

	if (!to.port && service->port_count == 1 && service->ports->first == service->ports->last)
		to.port = service->ports->first;
	return to;
}

static int order(size_t a, size_t b)
{
	return (a > b) - (a < b);
}

static int compare_bytes(const struct key *a, const struct key *b)
{
	return order(a->size, b->size) ?: memcmp(a->bytes, b->bytes, a->size);
}

static int compare_keys(const void *left, const void *right)
{
	const struct key *a = left, *b = right;

	return compare_bytes(a, b) ?: order(a->index, b->index);
}

/* The repeat that comes first in the file, or NULL. */
static const struct key *find_repeat(struct key *keys, size_t count, struct clash *clash)
{
	const struct key *repeat = NULL;

	qsort(keys, count, sizeof(*keys), compare_keys);
	for (size_t i = 1; i < count; i++)
		if (!compare_bytes(&keys[i - 1], &keys[i]) &&
		    (!repeat || keys[i].index < repeat->index))
			repeat = &keys[i];
	if (repeat) {
		clash->earlier = repeat[-1].index;
		clash->later = repeat->index;
	}
	return repeat;
}

static int repeats_name(struct key *keys, size_t count, struct clash *clash)
{
	const struct key *repeat = find_repeat(keys, count, clash);

	if (!repeat)
		return 0;
	snprintf(clash->what, sizeof(clash->what), "name %s", QUOTED(repeat->bytes));
	return -EEXIST;
}

static int repeats_address(const struct config_service *service, struct key *keys,
			   struct clash *clash)
{
	struct endpoint *destinations = calloc(service->backend_count + 1, sizeof(*destinations));
	bool repeats;

	if (!destinations)
		return -ENOMEM;
	for (size_t i = 0; i < service->backend_count; i++) {
		destinations[i] = rules_destination(service, &service->backends[i]);
		keys[i] = (struct key){ &destinations[i], sizeof(*destinations), i };
	}
	repeats = find_repeat(keys, service->backend_count, clash) != NULL;
	free(destinations);
	if (!repeats)
		return 0;
	snprintf(clash->what, sizeof(clash->what), "address \"%s\"",
		 BACKEND_TEXT(&service->backends[clash->later]));
	return -EEXIST;
}

/* A backend without a name goes by its address, which another may have taken as its name. */
static int repeats_identity(const struct config_service *service, struct key *keys,
			    struct clash *clash)
{
	char(*texts)[ENDPOINT_TEXT_SIZE];
	bool any_named = false;
	int code;

	for (size_t i = 0; i < service->backend_count; i++)
		any_named |= service->backends[i].name[0] != '\0';
	if (!any_named)
		return 0;
	texts = calloc(service->backend_count, sizeof(*texts));
	if (!texts)
		return -ENOMEM;
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		const char *identity = *backend->name ? backend->name
						      : endpoint_format(&backend->address,
									backend->port, texts[i]);

		keys[i] = (struct key){ identity, strlen(identity), i };
	}
	code = repeats_name(keys, service->backend_count, clash);
	free(texts);
	return code;
}

static int repeats_quic_id(const struct config_service *service, struct key *keys,
			   struct clash *clash)
{
	const struct key *repeat;
	size_t count = 0;
	char *to;

	for (size_t i = 0; i < service->backend_count; i++)
		if (service->backends[i].quic_id_size)
			keys[count++] = (struct key){ service->backends[i].quic_id,
						      service->backends[i].quic_id_size, i };
	repeat = find_repeat(keys, count, clash);
	if (!repeat)
		return 0;
	to = stpcpy(clash->what, "quic_id ");
	for (size_t i = 0; i < repeat->size; i++)
		to += sprintf(to, "%02x", ((const uint8_t *)repeat->bytes)[i]);
	return -EEXIST;
}

int rules_distinct_backends(const struct config_service *service, struct clash *clash)
{
	struct key *keys = calloc(service->backend_count + 1, sizeof(*keys));
	int code;

	if (!keys)
		return -ENOMEM;
	code = repeats_address(service, keys, clash) ?: repeats_identity(service, keys, clash)
		?: repeats_quic_id(service, keys, clash);
	free(keys);
	return code;
}

int rules_distinct_names(const struct config *config, struct clash *clash)
{
	struct key *keys = calloc(config->service_count + 1, sizeof(*keys));
	int code;

	if (!keys)
		return -ENOMEM;
	for (size_t i = 0; i < config->service_count; i++)
		keys[i] = (struct key){ config->services[i].name, strlen(config->services[i].name),
					i };
	code = repeats_name(keys, config->service_count, clash);
	free(keys);
	return code;
}

static int compare_targets(const struct match *a, const struct match *b)
{
	return address_compare(&a->address, &b->address) ?: order(a->protocol, b->protocol);
}

static int compare_matches(const void *left, const void *right)
{
	const struct match *a = left, *b = right;

	return compare_targets(a, b) ?: order(a->ports.first, b->ports.first)
		?: order(a->service, b->service);
}

static struct match *add_matches(struct match *to, const struct config_service *service,
				 uint32_t index)
{
	for (int protocol = 0; protocol < PROTOCOL_COUNT; protocol++)
		for (size_t a = 0; service->protocols[protocol] && a < service->address_count; a++)
			for (size_t p = 0; p < service->port_count; p++)
				*to++ = (struct match){ service->addresses[a], protocol,
							service->ports[p], index };
	return to;
}

static int find_overlap(const struct match *matches, size_t count, struct clash *clash)
{
	for (size_t i = 1; i < count; i++) {
		const struct match *a = &matches[i - 1], *b = &matches[i];

		if (compare_targets(a, b) || a->ports.last < b->ports.first)
			continue;
		clash->earlier = MIN(a->service, b->service);
		clash->later = MAX(a->service, b->service);
		snprintf(clash->what, sizeof(clash->what), "%s %s port %u",
			 ADDRESS_TEXT(&b->address), config_protocol_names[b->protocol],
			 b->ports.first ?: 1);
		return -EEXIST;
	}
	return 0;
}

int rules_disjoint_services(const struct config *config, struct clash *clash)
{
	struct match *matches, *end;
	size_t most = 1;
	int code;

	for (size_t i = 0; i < config->service_count; i++)
		most += PROTOCOL_COUNT * config->services[i].address_count *
			config->services[i].port_count;
	end = matches = calloc(most, sizeof(*matches));
	if (!matches)
		return -ENOMEM;
	for (size_t i = 0; i < config->service_count; i++)
		end = add_matches(end, &config->services[i], i);
	qsort(matches, end - matches, sizeof(*matches), compare_matches);
	code = find_overlap(matches, end - matches, clash);
	free(matches);
	return code;
}
