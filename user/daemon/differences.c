#include "daemon/differences.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "control/control.h"

enum {
	MOST_LINES = 100 /* of removals, and of the rest */
};

struct differences {
	json_t *removals, *others;
	size_t unlisted;
	char subject[CONFIG_NAME_SIZE + 16]; /* "service web: ", or empty */
};

__attribute__((format(printf, 3, 4))) static void note(struct differences *found, json_t *lines,
						       const char *format, ...)
{
	char text[512];
	int length;
	va_list args;

	if (json_array_size(lines) == MOST_LINES) {
		found->unlisted++;
		return;
	}
	length = snprintf(text, sizeof(text), "%s", found->subject);
	va_start(args, format);
	vsnprintf(text + length, sizeof(text) - length, format, args);
	va_end(args);
	json_array_append_new(lines, control_text(text));
}

static bool starts_key(const char *line, size_t indent)
{
	return strspn(line, " -") == indent;
}

/* The keys at one depth of the written configuration, each with all the text of its value. Going by
 * the text leaves no key out, whatever keys there come to be. */
static json_t *keys_of(const struct config *config, size_t indent)
{
	char *yaml = config_to_yaml(config), *at = yaml;
	json_t *keys = json_object();

	while (at && *at) {
		char *end = at;

		do
			end += strcspn(end, "\n");
		while (*end && *++end && strspn(end, " -") > indent);
		if (starts_key(at, indent))
			json_object_setn_new_nocheck(keys, at + indent, strcspn(at + indent, ":"),
						     json_stringn_nocheck(at, end - at));
		at = end;
	}
	free(yaml);
	return keys;
}

/* A list's file may hold something else under the same name. */
static void add_list(json_t *keys, const char *key, const struct config_list *list)
{
	if (list->prefixes && *list->file)
		json_object_set_new(keys, key,
				    json_sprintf("%s %llx", list->file,
						 (unsigned long long)list->prefixes->digest));
}

static json_t *keys_of_settings(const struct config *config)
{
	struct config alone = *config;
	json_t *keys;

	alone.service_count = 0;
	keys = keys_of(&alone, 0);
	add_list(keys, "allow_file", &config->allow);
	add_list(keys, "deny_file", &config->deny);
	return keys;
}

static json_t *keys_of_service(const struct config_service *service)
{
	struct config_service bare = *service;
	struct config alone;
	json_t *keys;

	config_init(&alone);
	bare.backend_count = 0;
	alone.services = &bare;
	alone.service_count = 1;
	keys = keys_of(&alone, 4);
	add_list(keys, "allow_file", &service->allow);
	add_list(keys, "deny_file", &service->deny);
	return keys;
}

/* Drops both references. */
static void compare_keys(struct differences *found, json_t *before, json_t *after)
{
	const char *key;
	json_t *value;

	json_object_foreach(before, key, value)
		if (!json_object_get(after, key))
			note(found, found->removals, "`%s` is back at its default", key);
	json_object_foreach(after, key, value)
		if (!json_equal(value, json_object_get(before, key)))
			note(found, found->others, "`%s` changed", key);
	json_decref(before);
	json_decref(after);
}

static void compare_backend(struct differences *found, const struct config_backend *before,
			    const struct config_backend *after)
{
	if (before->weight != after->weight)
		note(found, found->others, "backend %s has weight %u, not %u", BACKEND_TEXT(after),
		     after->weight, before->weight);
	if (before->drain != after->drain)
		note(found, found->others, "backend %s %s", BACKEND_TEXT(after),
		     after->drain ? "drains" : "drains no longer");
	if (before->backup != after->backup || before->has_mac != after->has_mac ||
	    memcmp(before->mac, after->mac, sizeof(after->mac)) ||
	    strcmp(before->name, after->name) || strcmp(before->zone, after->zone) ||
	    before->quic_id_size != after->quic_id_size ||
	    memcmp(before->quic_id, after->quic_id, after->quic_id_size))
		note(found, found->others, "backend %s changed", BACKEND_TEXT(after));
}

static int order(const struct config_backend *a, const struct config_backend *b)
{
	return address_compare(&a->address, &b->address) ?: a->port - b->port;
}

static int by_endpoint(const void *a, const void *b)
{
	return order(*(const struct config_backend *const *)a,
		     *(const struct config_backend *const *)b);
}

/* Ends in NULL. */
static const struct config_backend **sorted_backends(const struct config_service *service)
{
	const struct config_backend **sorted = calloc(service->backend_count + 1, sizeof(*sorted));
	size_t count = 0;

	if (!sorted)
		return NULL;
	for (size_t i = 0; i < service->backend_count; i++)
		if (!service->backends[i].guest)
			sorted[count++] = &service->backends[i];
	qsort(sorted, count, sizeof(*sorted), by_endpoint);
	return sorted;
}

static void compare_backends(struct differences *found, const struct config_service *before,
			     const struct config_service *after)
{
	const struct config_backend **olds = sorted_backends(before), **old = olds;
	const struct config_backend **news = sorted_backends(after), **new = news;

	while (olds && news && (*old || *new)) {
		int side = !*new ? -1 : !*old ? 1 : order(*old, *new);

		if (side < 0)
			note(found, found->removals, "backend %s removed", BACKEND_TEXT(*old));
		else if (side > 0)
			note(found, found->others, "backend %s added", BACKEND_TEXT(*new));
		else
			compare_backend(found, *old, *new);
		old += side <= 0;
		new += side >= 0;
	}
	free(olds);
	free(news);
}

static bool same_bytes(const void *a, const void *b, size_t size)
{
	return !size || !memcmp(a, b, size);
}

/* A quick test for the many services that a reload leaves alone. It may say no wrongly. */
static bool is_untouched(const struct config_service *before, const struct config_service *after)
{
	struct config_service plain;

	memcpy(&plain, after, sizeof(plain));
	plain.addresses = before->addresses;
	plain.ports = before->ports;
	plain.backends = before->backends;
	return same_bytes(before, &plain, sizeof(plain)) &&
	       same_bytes(before->addresses, after->addresses,
			  after->address_count * sizeof(*after->addresses)) &&
	       same_bytes(before->ports, after->ports, after->port_count * sizeof(*after->ports)) &&
	       same_bytes(before->backends, after->backends,
			  after->backend_count * sizeof(*after->backends));
}

static const struct config_service *namesake(const struct config *config,
					     const struct config_service *service, size_t hint)
{
	if (hint < config->service_count && !strcmp(config->services[hint].name, service->name))
		return &config->services[hint];
	return config_find_service(config, service->name);
}

static void compare_services(struct differences *found, const struct config *before,
			     const struct config *after)
{
	for (size_t i = 0; i < before->service_count; i++)
		if (!namesake(after, &before->services[i], i))
			note(found, found->removals, "service %s removed",
			     before->services[i].name);
	for (size_t i = 0; i < after->service_count; i++) {
		const struct config_service *new = &after->services[i];
		const struct config_service *old = namesake(before, new, i);

		if (!old)
			note(found, found->others, "service %s added", new->name);
		if (!old || is_untouched(old, new))
			continue;
		snprintf(found->subject, sizeof(found->subject), "service %s: ", new->name);
		compare_keys(found, keys_of_service(old), keys_of_service(new));
		compare_backends(found, old, new);
		*found->subject = '\0';
	}
}

json_t *differences_between(const struct config *before, const struct config *after)
{
	struct differences found = { .removals = json_array(), .others = json_array() };

	compare_keys(&found, keys_of_settings(before), keys_of_settings(after));
	compare_services(&found, before, after);
	json_array_extend(found.removals, found.others);
	json_decref(found.others);
	if (found.unlisted)
		json_array_append_new(found.removals,
				      json_sprintf("and %zu more changes", found.unlisted));
	return found.removals;
}
