/* From a file to a configuration: the steps, and the keys of the top level. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "config/sections.h"
#include "lib/text.h"

enum {
	SERVICES,
	INTERFACES,
	XDP_MODE,
	MACS,
	SOURCE,
	NAT_SOURCE,
	MTU,
	HASH_KEY,
	MAX_FLOWS,
	NODE,
	METRICS,
	STATUS_GROUP,
	ETCD,
	SYNC,
	ANNOUNCE,
	ALLOW,
	ALLOW_FILE,
	DENY,
	DENY_FILE,
	KEY_COUNT
};
enum {
	ENDPOINTS,
	PREFIX,
	CA_FILE,
	CERT_FILE,
	KEY_FILE,
	ETCD_KEY_COUNT
};

enum {
	LEAST_MTU = 576,
	WIDEST_SOURCE4 = 8,
	WIDEST_SOURCE6 = 48,
	FIRST_KERNEL_TABLE = 253,
	LAST_KERNEL_TABLE = 255,
};

static const char *const keys[KEY_COUNT + 1] = {
	[SERVICES] = "services",
	[INTERFACES] = "interfaces",
	[XDP_MODE] = "xdp_mode",
	[MACS] = "macs",
	[SOURCE] = "source",
	[NAT_SOURCE] = "nat_source",
	[MTU] = "mtu",
	[HASH_KEY] = "hash_key",
	[MAX_FLOWS] = "max_flows",
	[NODE] = "node",
	[METRICS] = "metrics",
	[STATUS_GROUP] = "status_group",
	[ETCD] = "etcd",
	[SYNC] = "sync",
	[ANNOUNCE] = "announce",
	[ALLOW] = "allow",
	[ALLOW_FILE] = "allow_file",
	[DENY] = "deny",
	[DENY_FILE] = "deny_file",
};
static const char *const etcd_keys[ETCD_KEY_COUNT + 1] = {
	[ENDPOINTS] = "endpoints", [PREFIX] = "prefix",     [CA_FILE] = "ca_file",
	[CERT_FILE] = "cert_file", [KEY_FILE] = "key_file",
};
static const char *const announce_keys[] = { "table", NULL };

static const struct schema schema = { "the top level", keys, .templates = true };
static const struct schema etcd_schema = { .what = "the etcd section", .keys = etcd_keys };
static const struct schema announce_schema = { .what = "the announce section",
					       .keys = announce_keys };
static const struct schema *const schemas[] = { &service_schema,    &backend_schema,
						&health_schema,     &schema,
						&etcd_schema,       &announce_schema,
						&sync_schema,       &persistence_prefix_schema,
						&rate_limit_schema, NULL };

static void read_interfaces(struct reader *r, struct field list, struct config *config)
{
	read_count(r, list, 0, CONFIG_MAX_INTERFACES);
	FOR_EACH_ITEM(r, item, list) {
		const char *text = read_scalar(r, item);
		char *name = config->interfaces[config->interface_count];

		if (text && (strlen(text) >= IF_NAMESIZE || strpbrk(text, " /:")))
			reader_refuse(
				r, item,
				"is not an interface's name, which has at most %d bytes and no "
				"space, \"/\" or \":\"; write a list such as [eth0, eth1]",
				IF_NAMESIZE - 1);
		read_text(r, item, name, IF_NAMESIZE);
		for (size_t i = 0; i < config->interface_count; i++)
			if (!strcmp(config->interfaces[i], name))
				reader_refuse(r, item, "is repeated; list each interface once");
		config->interface_count++;
	}
}

static void read_macs(struct reader *r, struct field list, struct config *config)
{
	read_count(r, list, 0, CONFIG_MAX_MACS);
	FOR_EACH_ITEM(r, item, list)
		read_mac(r, item, config->macs[config->mac_count++]);
}

static void read_source(struct reader *r, struct field field, struct config *config)
{
	struct prefix prefix = { 0 };
	const char *fault;
	bool ipv6;

	read_prefix(r, field, &prefix);
	ipv6 = prefix.address.family == AF_INET6;
	fault = rules_address_fault(&prefix.address);
	if (fault)
		reader_refuse(r, field, "%s", fault);
	if (prefix.length < (ipv6 ? WIDEST_SOURCE6 : WIDEST_SOURCE4))
		reader_refuse(r, field,
			      "is wider than /%d; a /24 or a /120 is enough to spread flows",
			      ipv6 ? WIDEST_SOURCE6 : WIDEST_SOURCE4);
	if ((ipv6 ? config->source6 : config->source4).family)
		reader_refuse(r, field,
			      "is the second of its family; keep one IPv4 and one IPv6 address");
	*(ipv6 ? &config->source6 : &config->source4) = prefix.address;
	*(ipv6 ? &config->source6_host_bits : &config->source4_host_bits) =
		8 * address_size(&prefix.address) - prefix.length;
}

static void read_metrics(struct reader *r, struct field field, struct config *config)
{
	const char *text = read_is_off(field) ? NULL : read_scalar(r, field);

	if (text &&
	    (address_parse_endpoint(text, &config->metrics_address, &config->metrics_port) ||
	     !config->metrics_port))
		reader_refuse(r, field,
			      "is not an IP address with a port in 1..65535; write 127.0.0.1:9465, "
			      "or \"[::]:9465\" for every address");
}

static void trim_slashes(char *text)
{
	for (size_t length = strlen(text); length && text[length - 1] == '/';)
		text[--length] = '\0';
}

static void read_url(struct reader *r, struct field field, char *url, size_t size)
{
	size_t scheme;

	read_text(r, field, url, size);
	trim_slashes(url);
	scheme = !strncasecmp(url, "https://", 8) ? 5 : !strncasecmp(url, "http://", 7) ? 4 : 0;
	if (!scheme || strpbrk(url, " ,"))
		reader_refuse(r, field, "is not a URL; write one such as http://127.0.0.1:2379");
	memcpy(url, "https", scheme);
}

static void read_etcd(struct reader *r, struct field field, struct config_etcd *etcd)
{
	struct field fields[ETCD_KEY_COUNT];

	if (read_is_off(field))
		return;
	read_mapping(r, field.node, &etcd_schema, fields);
	read_require(r, field.node, fields[ENDPOINTS], "[http://127.0.0.1:2379]");
	read_count(r, fields[ENDPOINTS], 1, CONFIG_MAX_ENDPOINTS);
	FOR_EACH_ITEM(r, item, fields[ENDPOINTS])
		read_url(r, item, etcd->endpoints[etcd->endpoint_count++],
			 sizeof(*etcd->endpoints));
	read_text(r, fields[PREFIX], etcd->prefix, sizeof(etcd->prefix));
	trim_slashes(etcd->prefix);
	read_text(r, fields[CA_FILE], etcd->ca_file, sizeof(etcd->ca_file));
	read_text(r, fields[CERT_FILE], etcd->cert_file, sizeof(etcd->cert_file));
	read_text(r, fields[KEY_FILE], etcd->key_file, sizeof(etcd->key_file));
	read_together(r, fields[CERT_FILE], fields[KEY_FILE]);
}

static void read_announce(struct reader *r, struct field field, struct config *config)
{
	struct field table;

	if (read_is_off(field))
		return;
	read_mapping(r, field.node, &announce_schema, &table);
	read_require(r, field.node, table, "100");
	config->announce_table = read_number(r, table, 1, UINT32_MAX, 0);
	if (config->announce_table >= FIRST_KERNEL_TABLE &&
	    config->announce_table <= LAST_KERNEL_TABLE)
		reader_refuse(r, table,
			      "is one that the kernel routes by; use a spare one, such as 100");
}

static void read_root(struct reader *r, const struct node *root, struct config *config)
{
	struct field fields[KEY_COUNT];

	config_init(config);
	read_mapping(r, root, &schema, fields);
	read_interfaces(r, fields[INTERFACES], config);
	config->xdp_mode =
		read_keyword(r, fields[XDP_MODE], config_xdp_mode_names, config->xdp_mode);
	read_macs(r, fields[MACS], config);
	FOR_EACH_ITEM(r, item, fields[SOURCE])
		read_source(r, item, config);
	config->nat_source_count = read_distinct_addresses(
		r, fields[NAT_SOURCE], config->nat_sources, CONFIG_MAX_NAT_SOURCES);
	config->mtu = read_number(r, fields[MTU], LEAST_MTU, UINT16_MAX, config->mtu);
	read_data(r, fields[HASH_KEY], config->hash_key, sizeof(config->hash_key));
	config->max_flows =
		read_number(r, fields[MAX_FLOWS], 1, CONFIG_MAX_FLOWS, config->max_flows);
	read_text(r, fields[NODE], config->node, sizeof(config->node));
	read_metrics(r, fields[METRICS], config);
	read_text(r, fields[STATUS_GROUP], config->status_group, sizeof(config->status_group));
	read_etcd(r, fields[ETCD], &config->etcd);
	read_sync(r, fields[SYNC], &config->sync);
	read_announce(r, fields[ANNOUNCE], config);
	read_list(r, &fields[ALLOW], &config->allow);
	read_list(r, &fields[DENY], &config->deny);
	/* A file that was cut short while it was saved must not remove every service. */
	if (!config->etcd.endpoint_count)
		read_require(r, root, fields[SERVICES], "[]");
	read_services(r, fields[SERVICES], config);
}

static int read_document(struct reader *r, const struct node *root, struct config **out)
{
	struct config *config;

	if (!root)
		return error_set(r->err, -EINVAL,
				 "%s:1:1: the file is empty; to have no services, write "
				 "\"services: []\"",
				 r->name);
	config = reader_allocate(r, 1, sizeof(*config));
	if (config)
		read_root(r, root, config);
	if (r->code)
		config_free(config);
	else
		*out = config;
	return r->code;
}

/* Frees `text`. */
static int read_decoded(struct reader *r, char *text, struct config **out)
{
	struct document *document = NULL;
	int code = document_parse(r->name, text, &document, r->err);

	free(text);
	r->schemas = schemas;
	if (!code)
		code = read_document(r, document_root(document), out);
	read_lists_done(r);
	document_free(document);
	return code;
}

int config_parse(const char *name, const void *text, size_t size, struct config **out,
		 struct error *err)
{
	struct reader r = { .name = name, .err = err, .files = FILES_REFUSED };
	char *decoded;

	return text_decode(name, text, size, &decoded, err) ?: read_decoded(&r, decoded, out);
}

int config_parse_printed(const char *name, const char *yaml, struct config **out, struct error *err)
{
	struct reader r = { .name = name, .err = err, .files = FILES_NAMED };
	char *decoded;

	return text_decode(name, yaml, strlen(yaml), &decoded, err)
		       ?: read_decoded(&r, decoded, out);
}

int config_load_checked(const char *path, config_service_check *check, struct config **out,
			struct error *err)
{
	struct reader r = { .name = path, .err = err, .check = check, .files = FILES_READ };
	char *decoded;

	return text_load(path, &decoded, err) ?: read_decoded(&r, decoded, out);
}

int config_load(const char *path, struct config **out, struct error *err)
{
	return config_load_checked(path, NULL, out, err);
}
