/* A configuration in memory: its defaults and copies. */
#include "config/config.h"

#include <stdlib.h>
#include <string.h>

const char *const config_xdp_mode_names[] = { "auto", "native", "generic", NULL };
const char *const config_protocol_names[] = { "tcp", "udp", NULL };
const char *const config_hash_on_names[] = { "flow", "client", NULL };
const char *const config_tracking_names[] = { "on_change", "always", "never", NULL };
const char *const config_all_down_names[] = { "drop", "spread", NULL };
const char *const config_via_names[] = { "direct", "forward", NULL };
const char *const config_algorithm_names[] = { "balanced", "ring",   "maglev", "rendezvous",
					       "jump",     "modulo", NULL };
const char *const config_check_names[] = { "none", "tcp", "http", "https",
					   "dns",  "udp", "ping", NULL };

void config_init(struct config *config)
{
	memset(config, 0, sizeof(*config));
	strcpy(config->hash_key, CONFIG_DEFAULT_HASH_KEY);
	strcpy(config->etcd.prefix, "/ringlb");
	config->max_flows = CONFIG_DEFAULT_FLOWS;
	config->sync.port = CONFIG_DEFAULT_SYNC_PORT;
}

void config_init_service(struct config_service *service)
{
	memset(service, 0, sizeof(*service));
	service->protocols[PROTOCOL_TCP] = true;
	service->gue_port = CONFIG_DEFAULT_GUE_PORT;
	service->table_size = CONFIG_DEFAULT_TABLE_SIZE;
	service->tracking[PROTOCOL_UDP] = TRACKING_ALWAYS;
	service->idle_timeout[PROTOCOL_TCP] = 15 * 60 * 1000;
	service->idle_timeout[PROTOCOL_UDP] = 30 * 1000;
	service->persistence_prefix4 = 32;
	service->persistence_prefix6 = 128;
}

void config_init_health(struct config_health *health, enum config_check type)
{
	memset(health, 0, sizeof(*health));
	if (type == CHECK_NONE)
		return;
	health->type = type;
	health->interval = health->timeout = 1000;
	health->fall = 3;
	health->rise = 2;
	health->path[0] = '/';
	health->status[health->status_count++] = (struct config_range){ 200, 399 };
	health->verify = true;
	health->query[0] = '.';
}

uint16_t config_default_check_port(const struct config_service *service)
{
	return forward_mode(service->forward)->translates_destination ? 0 : service->ports[0].first;
}

static void *duplicate(const void *items, size_t count, size_t size)
{
	void *copy = reallocarray(NULL, count ?: 1, size);

	return copy && count ? memcpy(copy, items, count * size) : copy;
}

static void share_list(const struct config_list *list)
{
	prefix_list_share(list->prefixes);
	prefix_list_share(list->listed);
}

static void release_list(const struct config_list *list)
{
	prefix_list_release(list->prefixes);
	prefix_list_release(list->listed);
}

bool config_copy_service(struct config_service *to, const struct config_service *from)
{
	memcpy(to, from, sizeof(*to));
	share_list(&to->allow);
	share_list(&to->deny);
	to->addresses = duplicate(from->addresses, from->address_count, sizeof(*from->addresses));
	to->ports = duplicate(from->ports, from->port_count, sizeof(*from->ports));
	to->backends = duplicate(from->backends, from->backend_count, sizeof(*from->backends));
	return to->addresses && to->ports && to->backends;
}

void config_clear_service(struct config_service *service)
{
	free(service->backends);
	free(service->ports);
	free(service->addresses);
	release_list(&service->deny);
	release_list(&service->allow);
}

struct config *config_combine(const struct config *settings, const struct config *services)
{
	struct config *config = duplicate(settings, 1, sizeof(*settings));
	bool whole;

	if (!config)
		return NULL;
	share_list(&config->allow);
	share_list(&config->deny);
	config->service_count = 0;
	config->services = calloc(services->service_count ?: 1, sizeof(*config->services));
	whole = config->services != NULL;
	for (size_t i = 0; whole && i < services->service_count; i++)
		whole = config_copy_service(&config->services[config->service_count++],
					    &services->services[i]);
	if (whole)
		return config;
	config_free(config);
	return NULL;
}

void config_free(struct config *config)
{
	if (!config)
		return;
	for (size_t i = 0; i < config->service_count; i++)
		config_clear_service(&config->services[i]);
	release_list(&config->deny);
	release_list(&config->allow);
	free(config->services);
	free(config);
}

struct config_service *config_find_service(const struct config *config, const char *name)
{
	for (size_t i = 0; i < config->service_count; i++)
		if (!strcmp(config->services[i].name, name))
			return &config->services[i];
	return NULL;
}
