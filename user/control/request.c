#include "control/request.h"

#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "lib/text.h"

static const char *const field_names[] = { "service", "address",      "interface", "weight",
					   "name",    "backup",       "prefix",    "client",
					   "all",     "milliseconds", NULL };

#define REQUEST_ROW(constant, handler, name, effect, needs, allows)                                \
	{ name, REQUEST_##effect, needs, allows },
static const struct {
	const char *name;
	enum request_effect effect;
	unsigned int needs, allows;
} commands[REQUEST_COUNT] = { REQUESTS(REQUEST_ROW) };

enum request_effect request_effect(enum request_command command)
{
	return commands[command].effect;
}

const char *request_name(enum request_command command)
{
	return commands[command].name;
}

static int read_text(const char *key, const json_t *value, char *to, size_t size, struct error *err)
{
	const char *text = json_string_value(value);

	if (!text || !*text || strlen(text) >= size)
		return error_set(err, -EINVAL, "%s %s is not a text of 1 to %zu bytes", key,
				 QUOTED(text ? text : ""), size - 1);
	memcpy(to, text, strlen(text) + 1);
	return 0;
}

static int read_endpoint(const char *text, struct endpoint *out, struct error *err)
{
	if (endpoint_parse(text, out))
		return error_set(err, -EINVAL, "%s is not an IPv4 or IPv6 address", QUOTED(text));
	return 0;
}

/* Its port may be 0. */
static int read_client(const char *text, struct endpoint *out, struct error *err)
{
	return address_parse_endpoint(text, &out->address, &out->port)
		       ? read_endpoint(text, out, err)
		       : 0;
}

static int read_backend(const char *text, struct request *out, struct error *err)
{
	struct endpoint backend = { 0 };
	int result = read_endpoint(text, &backend, err);

	out->address = backend.address;
	out->port = backend.port;
	return result;
}

/* A server on a dual-stack socket logs an IPv4 client as ::ffff:a.b.c.d. */
static bool read_prefix(const char *text, struct prefix *out)
{
	const int mapped_bits = 96;

	if (address_parse_prefix(text, out))
		return false;
	if (out->length >= mapped_bits && address_unmap(&out->address))
		out->length -= mapped_bits;
	return true;
}

static int require(bool holds, const char *key, const char *expected, struct error *err)
{
	return holds ? 0 : error_set(err, -EINVAL, "the %s is not %s", key, expected);
}

static int read_field(enum request_field field, const char *key, const json_t *value,
		      struct request *out, struct error *err)
{
	const char *text = json_is_string(value) ? json_string_value(value) : "";
	json_int_t number = json_is_integer(value) ? json_integer_value(value) : -1;

	switch (field) {
	case FIELD_SERVICE:
		return read_text(key, value, out->service, sizeof(out->service), err);
	case FIELD_NAME:
		return read_text(key, value, out->name, sizeof(out->name), err);
	case FIELD_INTERFACE:
		return read_text(key, value, out->interface, sizeof(out->interface), err);
	case FIELD_ADDRESS:
		return read_backend(text, out, err);
	case FIELD_CLIENT:
		return read_client(text, &out->client, err);
	case FIELD_PREFIX:
		return require(read_prefix(text, &out->prefix), key, "an address or a network",
			       err);
	case FIELD_BACKUP:
	case FIELD_ALL:
		*(field == FIELD_ALL ? &out->all : &out->backup) = json_is_true(value);
		return require(json_is_boolean(value), key, "true or false", err);
	case FIELD_MILLISECONDS:
		out->milliseconds = number;
		return require(number > 0 && number <= REQUEST_MAX_MILLISECONDS, "time",
			       "from 1 ms to ten years", err);
	default:
		out->weight = (int32_t)number;
		return require(number >= 0 && number <= UINT16_MAX, key, "a number from 0 to 65535",
			       err);
	}
}

static int read_fields(const json_t *object, struct request *out, struct error *err)
{
	unsigned int needs = commands[out->command].needs, allows = commands[out->command].allows;
	size_t known = 1;

	for (unsigned int i = 0; field_names[i]; i++) {
		const json_t *value = json_object_get(object, field_names[i]);
		int result;

		if (!value && needs >> i & 1)
			return error_set(err, -EINVAL, "%s needs \"%s\"",
					 request_name(out->command), field_names[i]);
		if (!value || !((needs | allows) >> i & 1))
			continue;
		result = read_field(1 << i, field_names[i], value, out, err);
		if (result)
			return result;
		known++;
	}
	if (json_object_size(object) != known)
		return error_set(err, -EINVAL,
				 "%s has a field that this daemon does not know; restart the "
				 "daemon if ringlb has been upgraded",
				 request_name(out->command));
	return 0;
}

static int read_request(const json_t *object, struct request *out, struct error *err)
{
	const char *name = json_string_value(json_object_get(object, "command"));

	if (!name)
		return error_set(err, -EINVAL, "a request is a JSON object with a \"command\"");
	for (out->command = 0; out->command < REQUEST_COUNT; out->command++)
		if (!strcmp(name, request_name(out->command)))
			return read_fields(object, out, err);
	return error_set(err, -EINVAL,
			 "this daemon has no command %s; restart it if ringlb has been upgraded",
			 QUOTED(name));
}

int request_parse(const void *line, size_t size, struct request *out, struct error *err)
{
	json_t *object = json_loadb(line, size, JSON_REJECT_DUPLICATES, NULL);
	int result;

	*out = (struct request){ .weight = -1 };
	result = read_request(object, out, err);
	json_decref(object);
	return result;
}
