/* A service's `health`. Fields that its type does not use stay at their defaults, so that checks
 * which do the same are equal bytes. */
#include <ctype.h>
#include <string.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "config/sections.h"

enum {
	TYPE,
	VIA,
	PORT,
	INTERVAL,
	TIMEOUT,
	FALL,
	RISE,
	ON_DOWN,
	PATH,
	HOST,
	STATUS,
	VERIFY,
	CA_FILE,
	CERT_FILE,
	KEY_FILE,
	QUERY,
	SEND,
	EXPECT,
	KEY_COUNT
};

static const char *const keys[KEY_COUNT + 1] = {
	[TYPE] = "type",         [VIA] = "via",
	[PORT] = "port",         [INTERVAL] = "interval",
	[TIMEOUT] = "timeout",   [FALL] = "fall",
	[RISE] = "rise",         [ON_DOWN] = "on_down",
	[PATH] = "path",         [HOST] = "host",
	[STATUS] = "status",     [VERIFY] = "verify",
	[CA_FILE] = "ca_file",   [CERT_FILE] = "cert_file",
	[KEY_FILE] = "key_file", [QUERY] = "query",
	[SEND] = "send",         [EXPECT] = "expect",
};
const struct schema health_schema = { .what = "a health check", .keys = keys };

/* Refuses the keys from `first` to `last`, which belong to other types. */
static void refuse_keys(struct reader *r, const struct field *fields, int first, int last,
			const char *types)
{
	for (int key = first; key <= last; key++)
		if (fields[key].node)
			reader_refuse(r, fields[key],
				      "needs type %s; change the type, or remove the key", types);
}

static void read_http(struct reader *r, const struct field *fields, struct config_health *health)
{
	read_text(r, fields[PATH], health->path, sizeof(health->path));
	if (!rules_is_path(health->path))
		reader_refuse(r, fields[PATH],
			      "is not a URL's path; start it with \"/\" and write a space as %%20");
	read_text(r, fields[HOST], health->host, sizeof(health->host));
	if (!rules_is_host(health->host))
		reader_refuse(
			r, fields[HOST],
			"is not a host; write one such as www.example.org or www.example.org:8080, "
			"with no wildcard, and an international name in its xn-- form");
	if (read_count(r, fields[STATUS], 1, sizeof(health->status) / sizeof(*health->status)))
		health->status_count = 0;
	FOR_EACH_ITEM(r, item, fields[STATUS])
		health->status[health->status_count++] = read_range(r, item, 100, 599);
}

static void read_tls(struct reader *r, const struct field *fields, struct config_health *health)
{
	health->verify = read_boolean(r, fields[VERIFY], health->verify);
	read_text(r, fields[CA_FILE], health->ca_file, sizeof(health->ca_file));
	read_text(r, fields[CERT_FILE], health->cert_file, sizeof(health->cert_file));
	read_text(r, fields[KEY_FILE], health->key_file, sizeof(health->key_file));
	read_together(r, fields[CERT_FILE], fields[KEY_FILE]);
}

static void read_typed_keys(struct reader *r, const struct field *fields,
			    struct config_health *health)
{
	/* Beside a type, `path` is let through, so that a check can be switched to tcp and back. */
	if (!fields[TYPE].node && strcmp(read_scalar(r, fields[PATH]) ?: "/", "/"))
		reader_refuse(r, fields[PATH],
			      "would be ignored by a tcp check, the default; add \"type: http\"");
	if (health->type == CHECK_HTTP || health->type == CHECK_HTTPS)
		read_http(r, fields, health);
	else
		refuse_keys(r, fields, HOST, STATUS, "http or https");
	if (health->type == CHECK_HTTPS)
		read_tls(r, fields, health);
	else
		refuse_keys(r, fields, VERIFY, KEY_FILE, "https");
	if (health->type != CHECK_DNS)
		refuse_keys(r, fields, QUERY, QUERY, "dns");
	if (health->type != CHECK_TCP && health->type != CHECK_UDP)
		refuse_keys(r, fields, SEND, SEND, "tcp or udp");
	if (health->type == CHECK_DNS || health->type == CHECK_PING)
		refuse_keys(r, fields, EXPECT, EXPECT, "tcp, udp, http or https");
	read_text(r, fields[QUERY], health->query, sizeof(health->query));
	if (!rules_is_domain(health->query))
		reader_refuse(r, fields[QUERY],
			      "is not a domain name; write one such as example.org");
	read_data(r, fields[SEND], health->send, sizeof(health->send));
	read_data(r, fields[EXPECT], health->expect, sizeof(health->expect));
}

static uint32_t read_on_down(struct reader *r, struct field field)
{
	static const char *const words[] = { "move", "keep", NULL };
	const char *text = read_scalar(r, field) ?: words[0];
	int word = scalar_keyword(text, words);

	if (word >= 0)
		return word ? CONFIG_FOREVER : 0;
	if (!isdigit((uint8_t)*text))
		reader_refuse(r, field,
			      "is unknown; use move, keep, or a time to keep for, such as 30s");
	return read_duration(r, field, 0, CONFIG_MAX_IDLE_TIMEOUT, 0);
}

static bool lacks_port(const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (!config_check_port(service, &service->backends[i]))
			return true;
	return !forward_mode(service->forward)->translates_destination && !service->health.port;
}

void read_health(struct reader *r, struct field field, struct config_service *service)
{
	struct config_health *health = &service->health;
	struct field fields[KEY_COUNT];

	if (r->code || read_is_off(field))
		return;
	read_mapping(r, field.node, &health_schema, fields);
	config_init_health(health, read_keyword(r, fields[TYPE], config_check_names, CHECK_TCP));
	if (health->type == CHECK_NONE)
		return;
	health->via = read_keyword(r, fields[VIA], config_via_names, health->via);
	health->port =
		read_number(r, fields[PORT], 1, UINT16_MAX, config_default_check_port(service));
	if (health->type != CHECK_PING && lacks_port(service))
		reader_fail(r, field.node,
			    "the check has no port, since the service's is \"any\"; add one, such "
			    "as \"port: 80\"");
	health->interval = read_duration(r, fields[INTERVAL], CONFIG_MIN_CHECK_TIME,
					 CONFIG_MAX_CHECK_TIME, health->interval);
	health->timeout = read_duration(r, fields[TIMEOUT], CONFIG_MIN_CHECK_TIME,
					CONFIG_MAX_CHECK_TIME, health->timeout);
	health->fall = read_number(r, fields[FALL], 1, CONFIG_MAX_CHECK_STREAK, health->fall);
	health->rise = read_number(r, fields[RISE], 1, CONFIG_MAX_CHECK_STREAK, health->rise);
	service->on_down = read_on_down(r, fields[ON_DOWN]);
	read_typed_keys(r, fields, health);
}
