#include "fleet/etcd_json.h"

#include <openssl/evp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

json_t *etcd_encode(const void *bytes, size_t size)
{
	char *text = malloc(size / 3 * 4 + 5);
	json_t *encoded;

	if (!text)
		return NULL;
	encoded = json_stringn_nocheck(text, EVP_EncodeBlock((uint8_t *)text, bytes, size));
	free(text);
	return encoded;
}

char *etcd_decode(const json_t *encoded, size_t *size)
{
	const char *text = json_string_value(encoded) ?: "";
	char *bytes = calloc(strlen(text) + 1, 1);
	int used = bytes ? EVP_DecodeBlock((uint8_t *)bytes, (uint8_t *)text, strlen(text)) : 0;

	/* OpenSSL counts a zero byte for each sign of padding. */
	used -= (int)strspn(strchrnul(text, '='), "=");
	if (size)
		*size = used > 0 ? used : 0;
	return bytes;
}

int64_t etcd_number(const json_t *object, const char *field)
{
	const json_t *value = json_object_get(object, field);

	if (json_is_string(value))
		return (int64_t)strtoull(json_string_value(value), NULL, 10);
	return json_integer_value(value);
}

int64_t etcd_revision(const json_t *reply)
{
	return etcd_number(json_object_get(reply, "header"), "revision");
}

json_t *etcd_with(json_t *message, const char *field, json_t *value)
{
	if (!json_object_set_new(message, field, value))
		return message;
	json_decref(message);
	return NULL;
}

json_t *etcd_keys(const char *prefix, const char *name)
{
	char *key;
	int size = asprintf(&key, "%s%s", prefix, name);
	json_t *keys;

	if (size < 0)
		return NULL;
	keys = json_pack("{s:o}", "key", etcd_encode(key, size));
	if (key[size - 1] == '/') {
		key[size - 1]++;
		keys = etcd_with(keys, "range_end", etcd_encode(key, size));
	}
	free(key);
	return keys;
}

json_t *etcd_put(const char *prefix, const char *name, const void *value, size_t size)
{
	json_t *put = etcd_keys(prefix, name);

	json_object_del(put, "range_end");
	return etcd_with(put, "value", etcd_encode(value, size));
}

json_t *etcd_read_all(const char *prefix, const char *const *names, json_t *options)
{
	json_t *reads = json_array();

	for (; *names; names++) {
		json_t *keys = etcd_keys(prefix, *names);

		json_object_update(keys, options);
		json_array_append_new(reads, json_pack("{s:o}", "request_range", keys));
	}
	json_decref(options);
	return json_pack("{s:o}", "success", reads);
}

json_t *etcd_printable(const char *text, size_t size)
{
	char *copy = calloc(size + 1, 1);
	json_t *string;

	if (!copy)
		return NULL;
	for (size_t i = 0; i < size; i++) {
		uint8_t byte = text[i];
		bool c1 = byte == 0xc2 && i + 1 < size && (uint8_t)text[i + 1] < 0xa0;

		copy[i] = byte < ' ' || byte == 0x7f || c1 ? '?' : text[i];
	}
	string = json_stringn(copy, size);
	if (!string) {
		for (size_t i = 0; i < size; i++)
			if (copy[i] & 0x80)
				copy[i] = '?';
		string = json_stringn(copy, size);
	}
	free(copy);
	return string;
}

json_t *etcd_entry(const char *prefix, const json_t *pair)
{
	size_t size, skip = strlen(prefix);
	char *key = etcd_decode(json_object_get(pair, "key"), &size);
	json_t *name = key && size > skip ? etcd_printable(key + skip, size - skip) : NULL;

	free(key);
	return json_pack("{s:o,s:s,s:I,s:I,s:b}", "name", name, "value",
			 json_string_value(json_object_get(pair, "value")) ?: "", "revision",
			 (json_int_t)etcd_number(pair, "mod_revision"), "created",
			 (json_int_t)etcd_number(pair, "create_revision"), "leased",
			 etcd_number(pair, "lease") != 0);
}

const char *etcd_entry_name(const json_t *entry)
{
	return json_string_value(json_object_get(entry, "name"));
}

char *etcd_entry_value(const json_t *entry, size_t *size)
{
	return etcd_decode(json_object_get(entry, "value"), size);
}

static int add_entries(json_t *entries, const char *prefix, const json_t *range)
{
	const json_t *pairs = json_object_get(range, "kvs");

	for (size_t i = 0; i < json_array_size(pairs); i++) {
		json_t *entry = etcd_entry(prefix, json_array_get(pairs, i));

		if (json_object_set_new(entries, etcd_entry_name(entry), entry))
			return -1;
	}
	return 0;
}

json_t *etcd_entries(const char *prefix, const json_t *reply)
{
	const json_t *parts = json_object_get(reply, "responses");
	json_t *entries = json_object();
	int failed = add_entries(entries, prefix, reply);

	for (size_t i = 0; i < json_array_size(parts); i++)
		failed |= add_entries(entries, prefix,
				      json_object_get(json_array_get(parts, i), "response_range"));
	if (!failed)
		return entries;
	json_decref(entries);
	return NULL;
}
