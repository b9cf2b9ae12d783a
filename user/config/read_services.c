/* `services`. The limits on their sums are checked after each one, so a file far past a limit is
 * refused before it takes much memory. */
#include <errno.h>
#include <stdlib.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "config/sections.h"
#include "lib/text.h"

enum {
	NAME,
	ADDRESS,
	PORT,
	PROTOCOL,
	FORWARD,
	GUE_PORT,
	BACKEND_PORT,
	PROXY_PROTOCOL,
	HASH_ON,
	ALGORITHM,
	TABLE_SIZE,
	VNODES,
	TRACKING,
	IDLE_TIMEOUT,
	SLOW_START,
	SECOND_CHANCE,
	ALL_DOWN,
	PERSISTENCE,
	PERSISTENCE_PREFIX,
	ALLOW,
	ALLOW_FILE,
	DENY,
	DENY_FILE,
	RATE_LIMIT,
	HEALTH,
	BACKENDS,
	KEY_COUNT
};

enum {
	SHORTEST_IDLE_TIMEOUT = 1000,
	LONGEST_SLOW_START = 24 * 3600 * 1000,
};

static const char *const keys[KEY_COUNT + 1] = {
	[NAME] = "name",
	[ADDRESS] = "address",
	[PORT] = "port",
	[PROTOCOL] = "protocol",
	[FORWARD] = "forward",
	[GUE_PORT] = "gue_port",
	[BACKEND_PORT] = "backend_port",
	[PROXY_PROTOCOL] = "proxy_protocol",
	[HASH_ON] = "hash_on",
	[ALGORITHM] = "algorithm",
	[TABLE_SIZE] = "table_size",
	[VNODES] = "vnodes",
	[TRACKING] = "tracking",
	[IDLE_TIMEOUT] = "idle_timeout",
	[SLOW_START] = "slow_start",
	[SECOND_CHANCE] = "second_chance",
	[ALL_DOWN] = "all_down",
	[PERSISTENCE] = "persistence",
	[PERSISTENCE_PREFIX] = "persistence_prefix",
	[ALLOW] = "allow",
	[ALLOW_FILE] = "allow_file",
	[DENY] = "deny",
	[DENY_FILE] = "deny_file",
	[RATE_LIMIT] = "rate_limit",
	[HEALTH] = "health",
	[BACKENDS] = "backends",
};
const struct schema service_schema = { .what = "a service", .keys = keys };
static const char *const family_keys[] = { "ipv4", "ipv6", NULL };
const struct schema persistence_prefix_schema = { .what = "persistence_prefix",
						  .keys = family_keys };

struct totals {
	size_t backends, addresses, matches, slots;
};

static void read_addresses(struct reader *r, struct field list, struct config_service *service)
{
	size_t count = read_count(r, list, 1, CONFIG_MAX_ADDRESSES);

	service->addresses = reader_allocate(r, count, sizeof(*service->addresses));
	FOR_EACH_ITEM(r, item, list)
		read_address(r, item, &service->addresses[service->address_count++]);
}

static struct config_range read_port(struct reader *r, struct field field)
{
	static const char *const any[] = { "any", NULL };
	const char *text = read_scalar(r, field);

	if (text && scalar_keyword(text, any) == 0)
		return (struct config_range){ 0, UINT16_MAX };
	return read_range(r, field, 1, UINT16_MAX);
}

static int compare_ranges(const void *a, const void *b)
{
	return ((const struct config_range *)a)->first - ((const struct config_range *)b)->first;
}

static void refuse_repeated_port(struct reader *r, struct field list, uint16_t port)
{
	bool seen = false;

	FOR_EACH_ITEM(r, item, list) {
		struct config_range range = read_port(r, item);

		if (range.first > port || range.last < port)
			continue;
		if (seen)
			reader_refuse(r, item, "repeats port %u; list each port once", port);
		seen = true;
	}
}

static void read_ports(struct reader *r, struct field list, struct config_service *service)
{
	size_t count = read_count(r, list, 1, UINT16_MAX);

	service->ports = reader_allocate(r, count, sizeof(*service->ports));
	FOR_EACH_ITEM(r, item, list)
		service->ports[service->port_count++] = read_port(r, item);
	if (r->code)
		return;
	qsort(service->ports, count, sizeof(*service->ports), compare_ranges);
	for (size_t i = 1; i < count && !r->code; i++)
		if (service->ports[i].first <= service->ports[i - 1].last)
			refuse_repeated_port(r, list, service->ports[i].first ?: 1);
}

static void read_protocols(struct reader *r, struct field list, struct config_service *service)
{
	if (read_count(r, list, 1, PROTOCOL_COUNT))
		service->protocols[PROTOCOL_TCP] = false;
	FOR_EACH_ITEM(r, item, list) {
		int protocol = read_keyword(r, item, config_protocol_names, PROTOCOL_TCP);

		if (service->protocols[protocol])
			reader_refuse(r, item, "is repeated; write tcp, udp or [tcp, udp]");
		service->protocols[protocol] = true;
	}
}

static enum config_forward read_mode(struct reader *r, struct field field,
				     enum config_forward standard)
{
	const char *names[FORWARD_COUNT + 1] = { 0 };

	for (int forward = 0; forward < FORWARD_COUNT; forward++)
		names[forward] = forward_mode(forward)->name;
	return read_keyword(r, field, names, standard);
}

static void read_translation(struct reader *r, const struct field *fields, struct config_service *s)
{
	const struct forward_mode *mode = forward_mode(s->forward);

	s->backend_port = read_number(r, fields[BACKEND_PORT], 1, UINT16_MAX, 0);
	if (s->backend_port && !mode->translates_destination)
		reader_refuse(r, fields[BACKEND_PORT],
			      "needs nat or fullnat, since %s changes no port; write \"forward: "
			      "fullnat\", or remove the key",
			      mode->name);
	s->proxy_protocol = read_boolean(r, fields[PROXY_PROTOCOL], false);
	if (s->proxy_protocol && !mode->translates_source)
		reader_refuse(
			r, fields[PROXY_PROTOCOL],
			"needs fullnat; under %s the backend sees the client's address anyway",
			mode->name);
	if (s->proxy_protocol && !s->protocols[PROTOCOL_TCP])
		reader_refuse(r, fields[PROXY_PROTOCOL],
			      "is for TCP, and the service takes only UDP; remove the key");
}

static void read_forwarding(struct reader *r, const struct field *fields, struct config_service *s)
{
	s->forward = read_mode(r, fields[FORWARD], s->forward);
	s->gue_port = read_number(r, fields[GUE_PORT], 1, UINT16_MAX, s->gue_port);
	s->second_chance = read_boolean(r, fields[SECOND_CHANCE], s->second_chance);
	if (s->second_chance && !forward_mode(s->forward)->over_udp)
		reader_refuse(r, fields[SECOND_CHANCE], "needs gue; add \"forward: gue\"");
	for (int p = 0; p < PROTOCOL_COUNT; p++) {
		s->tracking[p] =
			read_keyword(r, fields[TRACKING], config_tracking_names, s->tracking[p]);
		s->idle_timeout[p] = read_duration(r, fields[IDLE_TIMEOUT], SHORTEST_IDLE_TIMEOUT,
						   CONFIG_MAX_IDLE_TIMEOUT, s->idle_timeout[p]);
	}
	s->slow_start = read_duration(r, fields[SLOW_START], 0, LONGEST_SLOW_START, s->slow_start);
	s->all_down = read_keyword(r, fields[ALL_DOWN], config_all_down_names, s->all_down);
}

static void read_persistence(struct reader *r, const struct field *fields, struct config_service *s)
{
	struct field lengths[2];

	if (!read_is_off(fields[PERSISTENCE]))
		s->persistence =
			read_duration(r, fields[PERSISTENCE], 0, CONFIG_MAX_IDLE_TIMEOUT, 0);
	if (s->persistence && s->persistence < SHORTEST_IDLE_TIMEOUT)
		reader_refuse(r, fields[PERSISTENCE], "is less than 1s; raise it, or write off");
	if (!fields[PERSISTENCE_PREFIX].node)
		return;
	if (!s->persistence)
		reader_refuse(r, fields[PERSISTENCE_PREFIX],
			      "needs persistence too; add it, such as \"persistence: 10m\"");
	read_mapping(r, fields[PERSISTENCE_PREFIX].node, &persistence_prefix_schema, lengths);
	s->persistence_prefix4 = read_number(r, lengths[0], 0, 32, s->persistence_prefix4);
	s->persistence_prefix6 = read_number(r, lengths[1], 0, 128, s->persistence_prefix6);
}

static uint32_t prime_near(uint32_t size)
{
	int step = size > CONFIG_MAX_TABLE_SIZE - 100 ? -1 : 1;

	while (!rules_is_prime(size))
		size += step;
	return size;
}

static void read_table(struct reader *r, const struct field *fields, struct config_service *s)
{
	s->hash_on = read_keyword(r, fields[HASH_ON], config_hash_on_names, s->hash_on);
	s->algorithm = read_keyword(r, fields[ALGORITHM], config_algorithm_names, s->algorithm);
	s->vnodes = read_number(r, fields[VNODES], 1, CONFIG_MAX_VNODES, s->vnodes);
	s->table_size = read_number(r, fields[TABLE_SIZE], 1, CONFIG_MAX_TABLE_SIZE, s->table_size);
	if (s->table_size < s->backend_count)
		reader_refuse(r, fields[TABLE_SIZE],
			      "is less than the %zu backends; raise it, or remove the key",
			      s->backend_count);
	if (s->algorithm == ALGORITHM_MAGLEV && !rules_is_prime(s->table_size))
		reader_refuse(r, fields[TABLE_SIZE], "is not a prime, which maglev needs; use %u",
			      prime_near(s->table_size));
}

static void read_service(struct reader *r, const struct node *node, struct config_service *service)
{
	struct field fields[KEY_COUNT];

	config_init_service(service);
	read_mapping(r, node, &service_schema, fields);
	read_text(r, fields[NAME], service->name, sizeof(service->name));
	read_addresses(r, fields[ADDRESS], service);
	read_ports(r, fields[PORT], service);
	read_protocols(r, fields[PROTOCOL], service);
	read_forwarding(r, fields, service);
	read_translation(r, fields, service);
	read_persistence(r, fields, service);
	read_backends(r, fields[BACKENDS], service);
	read_table(r, fields, service);
	read_require(r, node, fields[NAME], "web");
	read_require(r, node, fields[ADDRESS], "192.0.2.10");
	read_require(r, node, fields[PORT], "80");
	read_require(r, node, fields[BACKENDS], "[10.0.2.21, 10.0.2.22]");
	read_health(r, fields[HEALTH], service);
	read_service_list(r, &fields[ALLOW], &service->allow);
	read_service_list(r, &fields[DENY], &service->deny);
	read_rate_limit(r, fields[RATE_LIMIT], &service->rate_limit);
}

static void add_to_totals(struct reader *r, const struct node *node,
			  const struct config_service *service, struct totals *totals)
{
	size_t protocols = service->protocols[PROTOCOL_TCP] + service->protocols[PROTOCOL_UDP];
	const struct {
		size_t total, most;
		const char *what;
	} sums[] = {
		{ totals->backends += service->backend_count, CONFIG_MAX_TOTAL_BACKENDS,
		  "backends" },
		{ totals->addresses += service->address_count, CONFIG_MAX_ADDRESSES, "addresses" },
		{ totals->matches += service->address_count * service->port_count * protocols,
		  CONFIG_MAX_MATCHES, "combinations of address, port range and protocol" },
		{ totals->slots += service->table_size, CONFIG_MAX_TOTAL_SLOTS,
		  "table slots (table_size)" },
	};

	for (size_t i = 0; i < sizeof(sums) / sizeof(*sums); i++)
		if (sums[i].total > sums[i].most)
			reader_fail(r, node,
				    "service %s brings the services to %zu %s, more than the limit "
				    "of %zu",
				    QUOTED(service->name), sums[i].total, sums[i].what,
				    sums[i].most);
}

static struct field service_field(struct reader *r, struct field list, size_t index, int key)
{
	struct field fields[KEY_COUNT];

	read_mapping(r, read_nth(list, index).node, &service_schema, fields);
	return fields[key];
}

static void refuse_overlap(struct reader *r, struct field list, const struct config *config,
			   const struct clash *clash)
{
	const struct node *at = service_field(r, list, clash->later, ADDRESS).node;
	const char *name = config->services[clash->later].name;

	if (clash->earlier == clash->later)
		reader_fail(r, at, "service %s has %s twice; list each address once", QUOTED(name),
			    clash->what);
	else
		reader_fail(r, read_nth(list, clash->later).node,
			    "service %s overlaps service %s of line %u at %s; change the address, "
			    "port or protocol of one",
			    QUOTED(name), QUOTED(config->services[clash->earlier].name),
			    read_nth(list, clash->earlier).node->line, clash->what);
}

static void check_distinct(struct reader *r, struct field list, const struct config *config)
{
	struct clash clash;
	int code = rules_distinct_names(config, &clash);

	if (code == -EEXIST) {
		reader_fail(r, service_field(r, list, clash.later, NAME).node,
			    "service %s is repeated, first on line %u; rename one of them",
			    clash.what, read_nth(list, clash.earlier).node->line);
		return;
	}
	code = code ?: rules_disjoint_services(config, &clash);
	if (code == -EEXIST)
		refuse_overlap(r, list, config, &clash);
	else if (code)
		r->code = error_system(r->err, code, "%s", r->name);
}

void read_services(struct reader *r, struct field list, struct config *config)
{
	size_t count = read_count(r, list, 0, CONFIG_MAX_SERVICES);
	struct totals totals = { 0 };
	struct error why;

	config->services = reader_allocate(r, count, sizeof(*config->services));
	FOR_EACH_ITEM(r, item, list) {
		struct config_service *service = &config->services[config->service_count++];

		read_service(r, item.node, service);
		add_to_totals(r, item.node, service, &totals);
		if (!r->code && r->check && r->check(service, &why))
			reader_fail(r, item.node, "%s", why.text);
	}
	if (!r->code)
		check_distinct(r, list, config);
}
