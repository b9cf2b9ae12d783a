/* etcd's messages as its JSON gateway spells them: bytes are base64, 64-bit numbers are strings,
 * and a field that is zero, false or empty is left out. Keys are named here without the prefix. */
#pragma once

#include <jansson.h>
#include <stdint.h>

json_t *etcd_encode(const void *bytes, size_t size);
/* Ends in a zero byte, which `size` leaves out; `size` is optional. The caller frees it. */
char *etcd_decode(const json_t *encoded, size_t *size);

int64_t etcd_number(const json_t *object, const char *field);
/* The store's revision when it sent `reply`. */
int64_t etcd_revision(const json_t *reply);

/* {"key"} for one key, or {"key", "range_end"} for all below a `name` that ends in a slash. */
json_t *etcd_keys(const char *prefix, const char *name);
/* Adds a field to `message`, and returns it. Takes both references. */
json_t *etcd_with(json_t *message, const char *field, json_t *value);
json_t *etcd_put(const char *prefix, const char *name, const void *value, size_t size);
/* A transaction that reads `names`, which end in NULL, at one revision. Takes `options`, which is
 * optional and holds further fields for each read. */
json_t *etcd_read_all(const char *prefix, const char *const *names, json_t *options);

/* One of etcd's key-value pairs as an *entry*: {"name", "value" (still base64), "revision",
 * "created", "leased"}. The name is made printable. */
json_t *etcd_entry(const char *prefix, const json_t *pair);
const char *etcd_entry_name(const json_t *entry);
/* As etcd_decode(). */
char *etcd_entry_value(const json_t *entry, size_t *size);
/* The entries, by name, in the reply to a read or to a transaction of reads. */
json_t *etcd_entries(const char *prefix, const json_t *reply);

/* A JSON string in which control characters, and bytes that are not UTF-8, have become '?'. */
json_t *etcd_printable(const char *text, size_t size);
