/* A configuration as YAML in the style of the manual. A key at its default is left out, apart from
 * the few that say what a service is. */
#include <stdlib.h>
#include <string.h>

#include "config/writer.h"

static void write_list(struct writer *w, const char *key, const char *file_key,
		       const struct config_list *list)
{
	if (list->listed && !list->listed->count)
		write_raw(w, key, "[]");
	else if (list->listed)
		write_prefixes(w, key, list->listed->items, list->listed->count);
	write_text(w, file_key, list->file, "");
}

static void write_lists(struct writer *w, const struct config_list *allow,
			const struct config_list *deny)
{
	write_list(w, "allow", "allow_file", allow);
	write_list(w, "deny", "deny_file", deny);
}

static void write_rate_limit(struct writer *w, const struct config_rate_limit *limit)
{
	if (!limit->new_flows)
		return;
	put_key(w, "rate_limit");
	fprintf(w->to, " {new_flows: %u, burst: %u}\n", limit->new_flows, limit->burst);
}

static void write_backend(struct writer *w, const struct config_backend *backend)
{
	char mac[MAC_TEXT_SIZE], quic_id[2 * CONFIG_QUIC_ID_SIZE + 1] = "";

	if (backend->weight == 1 && !backend->drain && !backend->backup && !backend->has_mac &&
	    !backend->quic_id_size && !*backend->name && !*backend->zone) {
		fprintf(w->to, "%*s- ", w->indent - 2, "");
		put_spelling(w->to, BACKEND_TEXT(backend));
		fputc('\n', w->to);
		return;
	}
	for (size_t i = 0; i < backend->quic_id_size; i++)
		sprintf(quic_id + 2 * i, "%02x", backend->quic_id[i]);
	w->starts_item = true;
	write_addresses(w, "address", &backend->address, 1);
	write_number(w, "port", backend->port, 0);
	write_number(w, "weight", backend->weight, 1);
	write_text(w, "state", backend->drain ? "drain" : "", "");
	write_switch(w, "backup", backend->backup);
	write_text(w, "name", backend->name, "");
	write_text(w, "mac", backend->has_mac ? address_format_mac(backend->mac, mac) : "", "");
	write_text(w, "quic_id", quic_id, "");
	write_text(w, "zone", backend->zone, "");
}

static void write_health(struct writer *parent, const struct config_service *service)
{
	const struct config_health *health = &service->health;
	struct writer w = open_section(parent, "health", 2);
	struct config_health standard;

	config_init_health(&standard, health->type);
	write_keyword(&w, "type", config_check_names, health->type);
	write_keyword(&w, "via", config_via_names, health->via);
	write_number(&w, "port", health->port, config_default_check_port(service));
	write_duration(&w, "interval", health->interval, standard.interval);
	write_duration(&w, "timeout", health->timeout, standard.timeout);
	write_number(&w, "fall", health->fall, standard.fall);
	write_number(&w, "rise", health->rise, standard.rise);
	if (service->on_down == CONFIG_FOREVER)
		write_raw(&w, "on_down", "keep");
	else
		write_duration(&w, "on_down", service->on_down, 0);
	write_text(&w, "path", health->path, standard.path);
	write_text(&w, "host", health->host, "");
	if (memcmp(health->status, standard.status, sizeof(standard.status)))
		write_ranges(&w, "status", health->status, health->status_count);
	if (!health->verify)
		write_raw(&w, "verify", "false");
	write_text(&w, "ca_file", health->ca_file, "");
	write_text(&w, "cert_file", health->cert_file, "");
	write_text(&w, "key_file", health->key_file, "");
	write_text(&w, "query", health->query, standard.query);
	write_text(&w, "send", health->send, "");
	write_text(&w, "expect", health->expect, "");
}

static void write_service_options(struct writer *w, const struct config_service *s)
{
	write_raw(w, "forward", forward_mode(s->forward)->name);
	write_number(w, "gue_port", s->gue_port, CONFIG_DEFAULT_GUE_PORT);
	write_number(w, "backend_port", s->backend_port, 0);
	write_switch(w, "proxy_protocol", s->proxy_protocol);
	write_keyword(w, "hash_on", config_hash_on_names, s->hash_on);
	write_keyword(w, "algorithm", config_algorithm_names, s->algorithm);
	write_number(w, "table_size", s->table_size, CONFIG_DEFAULT_TABLE_SIZE);
	write_number(w, "vnodes", s->vnodes, 0);
	/* The two protocols differ by default, and agree only where the key was given. */
	if (s->tracking[PROTOCOL_TCP] == s->tracking[PROTOCOL_UDP])
		write_raw(w, "tracking", config_tracking_names[s->tracking[PROTOCOL_TCP]]);
	if (s->idle_timeout[PROTOCOL_TCP] == s->idle_timeout[PROTOCOL_UDP])
		write_duration(w, "idle_timeout", s->idle_timeout[PROTOCOL_TCP], 0);
	write_duration(w, "slow_start", s->slow_start, 0);
	write_switch(w, "second_chance", s->second_chance);
	write_keyword(w, "all_down", config_all_down_names, s->all_down);
	write_duration(w, "persistence", s->persistence, 0);
	if (s->persistence_prefix4 != 32 || s->persistence_prefix6 != 128) {
		put_key(w, "persistence_prefix");
		fprintf(w->to, " {ipv4: %u, ipv6: %u}\n", s->persistence_prefix4,
			s->persistence_prefix6);
	}
}

static void write_backends(struct writer *parent, const struct config_service *service)
{
	struct writer w = { 0 };

	for (size_t i = 0; i < service->backend_count; i++) {
		if (service->backends[i].guest)
			continue;
		if (!w.to)
			w = open_section(parent, "backends", 4);
		write_backend(&w, &service->backends[i]);
	}
	if (!w.to)
		write_raw(parent, "backends", "[]");
}

static void write_service(struct writer *w, const struct config_service *service)
{
	bool tcp = service->protocols[PROTOCOL_TCP], udp = service->protocols[PROTOCOL_UDP];

	w->starts_item = true;
	write_text(w, "name", service->name, "");
	write_addresses(w, "address", service->addresses, service->address_count);
	write_ranges(w, "port", service->ports, service->port_count);
	write_raw(w, "protocol", tcp && udp ? "[tcp, udp]" : config_protocol_names[udp]);
	write_service_options(w, service);
	write_lists(w, &service->allow, &service->deny);
	write_rate_limit(w, &service->rate_limit);
	if (service->health.type != CHECK_NONE)
		write_health(w, service);
	write_backends(w, service);
}

static void write_etcd(struct writer *parent, const struct config_etcd *etcd)
{
	struct writer w = open_section(parent, "etcd", 2);

	write_texts(&w, "endpoints", etcd->endpoints, etcd->endpoint_count,
		    sizeof(*etcd->endpoints));
	write_text(&w, "prefix", *etcd->prefix ? etcd->prefix : "/", "");
	write_text(&w, "ca_file", etcd->ca_file, "");
	write_text(&w, "cert_file", etcd->cert_file, "");
	write_text(&w, "key_file", etcd->key_file, "");
}

static void write_sync(struct writer *parent, const struct config_sync *sync)
{
	struct writer w = open_section(parent, "sync", 2);

	write_addresses(&w, "peers", sync->peers, sync->peer_count);
	write_number(&w, "port", sync->port, CONFIG_DEFAULT_SYNC_PORT);
	write_text(&w, "key", sync->key, "");
	write_text(&w, "key_file", sync->key_file, "");
}

static void write_macs(struct writer *w, const struct config *config)
{
	char texts[CONFIG_MAX_MACS][MAC_TEXT_SIZE];

	for (size_t i = 0; i < config->mac_count; i++)
		address_format_mac(config->macs[i], texts[i]);
	write_texts(w, "macs", texts, config->mac_count, sizeof(*texts));
}

static void write_sources(struct writer *w, const struct config *config)
{
	const struct prefix sources[] = { { config->source4, 32 - config->source4_host_bits },
					  { config->source6, 128 - config->source6_host_bits } };

	write_prefixes(w, "source", sources + !config->source4.family,
		       !!config->source4.family + !!config->source6.family);
}

static void write_settings(struct writer *w, const struct config *config)
{
	const struct address *metrics = &config->metrics_address;

	write_texts(w, "interfaces", config->interfaces, config->interface_count, IF_NAMESIZE);
	write_keyword(w, "xdp_mode", config_xdp_mode_names, config->xdp_mode);
	write_macs(w, config);
	write_sources(w, config);
	write_addresses(w, "nat_source", config->nat_sources, config->nat_source_count);
	write_number(w, "mtu", config->mtu, 0);
	if (*config->hash_key)
		write_text(w, "hash_key", config->hash_key, CONFIG_DEFAULT_HASH_KEY);
	write_number(w, "max_flows", config->max_flows ?: CONFIG_DEFAULT_FLOWS,
		     CONFIG_DEFAULT_FLOWS);
	write_text(w, "node", config->node, "");
	if (metrics->family)
		fprintf(w->to,
			metrics->family == AF_INET6 ? "metrics: \"[%s]:%u\"\n" : "metrics: %s:%u\n",
			ADDRESS_TEXT(metrics), config->metrics_port);
	write_text(w, "status_group", config->status_group, "");
	if (config->etcd.endpoint_count)
		write_etcd(w, &config->etcd);
	if (config->sync.peer_count)
		write_sync(w, &config->sync);
	if (config->announce_table)
		fprintf(w->to, "announce: {table: %u}\n", config->announce_table);
	write_lists(w, &config->allow, &config->deny);
}

char *config_to_yaml(const struct config *config)
{
	char *text = NULL;
	size_t size;
	struct writer w = { .to = open_memstream(&text, &size) };
	bool failed;

	if (!w.to)
		return NULL;
	write_settings(&w, config);
	fputs(config->service_count ? "services:\n" : "services: []\n", w.to);
	w.indent = 4;
	for (size_t i = 0; i < config->service_count; i++)
		write_service(&w, &config->services[i]);
	failed = ferror(w.to);
	if (fclose(w.to) || failed) {
		free(text);
		return NULL;
	}
	return text;
}
