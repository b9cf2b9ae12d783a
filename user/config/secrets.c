/* A configuration for readers who may not know its secrets. It is still a valid one. */
#include <stdio.h>
#include <string.h>

#include "config/config.h"

static void hide(char *text, size_t size)
{
	if (*text)
		snprintf(text, size, "%s", CONFIG_HIDDEN);
}

static void hide_credentials(char *url)
{
	char *user = strstr(url, "//"), *end = user ? strrchr(user, '@') : NULL;

	if (end)
		memmove(user + 2, end + 1, strlen(end + 1) + 1);
}

static void hide_in_check(struct config_health *health)
{
	char *query = strchrnul(health->path, '?');

	query += *query == '?';
	hide(query, health->path + sizeof(health->path) - query);
	hide(health->send, sizeof(health->send));
}

char *config_to_public_yaml(const struct config *config)
{
	struct config *copy = config_combine(config, config);
	char *yaml;

	if (!copy)
		return NULL;
	if (strcmp(copy->hash_key, CONFIG_DEFAULT_HASH_KEY))
		hide(copy->hash_key, sizeof(copy->hash_key));
	hide(copy->sync.key, sizeof(copy->sync.key));
	for (size_t i = 0; i < copy->etcd.endpoint_count; i++)
		hide_credentials(copy->etcd.endpoints[i]);
	for (size_t i = 0; i < copy->service_count; i++)
		hide_in_check(&copy->services[i].health);
	yaml = config_to_yaml(copy);
	config_free(copy);
	return yaml;
}
