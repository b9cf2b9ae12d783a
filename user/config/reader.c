#include "config/reader.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "lib/text.h"

enum {
	MAX_KEYS = 32,
	CHOICES_SIZE = 600,
};

static const char *describe(const struct node *node, char text[TEXT_QUOTE_SIZE])
{
	if (node->kind == NODE_LIST)
		return node->count ? "[...]" : "[]";
	return node->kind == NODE_MAPPING ? "{...}" : text_quote(node->text, text);
}
#define DESCRIBED(node) describe(node, (char[TEXT_QUOTE_SIZE]){ 0 })

void reader_fail(struct reader *r, const struct node *at, const char *format, ...)
{
	char message[sizeof(r->err->text)];
	va_list args;

	if (r->code)
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	r->code =
		error_set(r->err, -EINVAL, "%s:%u:%u: %s", r->name, at->line, at->column, message);
}

void reader_refuse(struct reader *r, struct field field, const char *format, ...)
{
	char message[sizeof(r->err->text)];
	va_list args;

	if (r->code)
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	reader_fail(r, field.node, "%s %s %s", field.key, DESCRIBED(field.node), message);
}

void *reader_need(struct reader *r, void *memory)
{
	if (!memory && !r->code)
		r->code = error_system(r->err, -ENOMEM, "%s", r->name);
	return memory;
}

void *reader_allocate(struct reader *r, size_t count, size_t size)
{
	return r->code ? NULL : reader_need(r, calloc(count ?: 1, size));
}

/* What to write in place of `text`. */
static const char *advise(const char *text, const char *const *words, char advice[CHOICES_SIZE])
{
	const char *nearest = scalar_nearest(text, words);
	size_t used = 0;

	if (nearest)
		snprintf(advice, CHOICES_SIZE, "did you mean \"%s\"?", nearest);
	for (size_t i = 0; !nearest && words[i] && used < CHOICES_SIZE; i++)
		used += snprintf(advice + used, CHOICES_SIZE - used, "%s%s",
				 !i             ? "use "
				 : words[i + 1] ? ", "
						: " or ",
				 words[i]);
	return advice;
}
#define ADVICE(text, words) advise(text, words, (char[CHOICES_SIZE]){ 0 })

static bool holds_used_anchor(const struct node *node)
{
	if (node->aliased || node->kind <= NODE_SCALAR)
		return node->aliased;
	for (const struct node *child = node->first; child; child = child->next)
		if (holds_used_anchor(child))
			return true;
	return false;
}

/* A likely misspelling is never taken for a template, whatever it holds. */
static bool is_template(const struct node *key, const struct schema *schema)
{
	if (!strncasecmp(key->text, "x-", 2) || key->text[0] == '.')
		return true;
	return holds_used_anchor(key->next) && !scalar_misspelt(key->text, schema->keys);
}

static void refuse_key(struct reader *r, const struct node *key, const struct schema *schema)
{
	const struct schema *const *home = r->schemas;

	while (*home && scalar_keyword(key->text, (*home)->keys) < 0)
		home++;
	if (*home && !scalar_misspelt(key->text, schema->keys))
		reader_fail(r, key, "key %s belongs in %s, not in %s; check the indentation",
			    QUOTED(key->text), (*home)->what, schema->what);
	else
		reader_fail(r, key, "unknown key %s in %s; %s", QUOTED(key->text), schema->what,
			    ADVICE(key->text, schema->keys));
}

static bool is_mapping(struct reader *r, const struct node *node, const struct schema *schema)
{
	if (node->kind != NODE_MAPPING)
		reader_fail(r, node,
			    "%s cannot be %s; write \"key: value\" lines, such as \"%s: ...\"",
			    DESCRIBED(node), schema->what, schema->keys[0]);
	return !r->code;
}

/* The index of a key in the schema; MAX_KEYS for the merge key; -1 for one to pass over. */
static int find_key(struct reader *r, const struct node *key, const struct schema *schema)
{
	int index;

	if (key->kind > NODE_SCALAR) {
		reader_fail(r, key, "%s cannot be a key; write a word", DESCRIBED(key));
		return -1;
	}
	index = scalar_keyword(key->text, schema->keys);
	if (index >= 0)
		return index;
	if (!strcmp(key->text, "<<"))
		return MAX_KEYS;
	if (!schema->templates || !is_template(key, schema))
		refuse_key(r, key, schema);
	return -1;
}

/* A mapping's own keys win over merged ones, and an earlier merge over a later one. */
static void collect(struct reader *r, const struct node *node, const struct schema *schema,
		    struct field *fields)
{
	const struct node *seen[MAX_KEYS + 1] = { 0 };
	struct field merged = { 0 };

	if (!is_mapping(r, node, schema))
		return;
	for (const struct node *key = node->first; key && !r->code; key = key->next->next) {
		int index = find_key(r, key, schema);

		if (index < 0)
			continue;
		if (seen[index])
			reader_fail(r, key,
				    "key %s is repeated, first on line %u; keep one of them",
				    QUOTED(key->text), seen[index]->line);
		if (key->next->kind == NODE_EMPTY)
			reader_fail(r, key,
				    "key %s has no value; give it one ([] for an empty list), or "
				    "remove the key",
				    QUOTED(key->text));
		seen[index] = key;
		if (index == MAX_KEYS)
			merged.node = key->next;
		else if (!fields[index].node)
			fields[index].node = key->next;
	}
	FOR_EACH_ITEM(r, item, merged)
		collect(r, item.node, schema, fields);
}

void read_mapping(struct reader *r, const struct node *node, const struct schema *schema,
		  struct field *fields)
{
	for (size_t i = 0; schema->keys[i]; i++)
		fields[i] = (struct field){ schema->keys[i], NULL };
	collect(r, node, schema, fields);
	for (size_t i = 0; schema->keys[i]; i++)
		if (fields[i].node && fields[i].node->kind == NODE_NULL)
			fields[i].node = NULL;
}

void read_require(struct reader *r, const struct node *mapping, struct field field,
		  const char *example)
{
	if (!field.node)
		reader_fail(r, mapping, "key \"%s\" is missing; add it, such as \"%s: %s\"",
			    field.key, field.key, example);
}

void read_together(struct reader *r, struct field a, struct field b)
{
	if (!a.node != !b.node)
		reader_refuse(r, a.node ? a : b, "needs %s too; add it", a.node ? b.key : a.key);
}

size_t read_count(struct reader *r, struct field list, size_t least, size_t most)
{
	size_t count;

	if (!list.node)
		return 0;
	count = list.node->kind == NODE_LIST ? list.node->count : 1;
	if (count < least)
		reader_refuse(r, list, "is empty; give at least one");
	if (count > most)
		reader_fail(r, list.node, "%s has %zu entries, more than the limit of %zu",
			    list.key, count, most);
	return r->code ? 0 : count;
}

struct field read_first(struct field list)
{
	if (list.node && list.node->kind == NODE_LIST)
		list.node = list.node->first;
	return list;
}

struct field read_next(struct field list, struct field item)
{
	item.node = list.node->kind == NODE_LIST ? item.node->next : NULL;
	return item;
}

struct field read_nth(struct field list, size_t index)
{
	struct field item = read_first(list);

	while (index--)
		item = read_next(list, item);
	return item;
}

const char *read_scalar(struct reader *r, struct field field)
{
	if (field.node && field.node->kind > NODE_SCALAR)
		reader_refuse(r, field,
			      "is not a single value; check the indentation, and put text with "
			      "brackets or a final colon in quotes");
	return field.node && !r->code ? field.node->text : NULL;
}

bool read_is_off(struct field field)
{
	static const char *const words[] = { "off", "none", "false", "no", NULL };

	return !field.node ||
	       (field.node->kind == NODE_SCALAR && scalar_keyword(field.node->text, words) >= 0);
}

uint32_t read_number(struct reader *r, struct field field, uint32_t least, uint32_t most,
		     uint32_t standard)
{
	const char *text = read_scalar(r, field);
	int64_t value;

	if (!text)
		return standard;
	if (!scalar_number(text, &value))
		reader_refuse(r, field,
			      "is not a whole number; write one in %u..%u, in plain digits", least,
			      most);
	else if (value < least || value > most)
		reader_refuse(r, field, "is outside %u..%u", least, most);
	return r->code ? standard : value;
}

uint32_t read_duration(struct reader *r, struct field field, uint32_t least, uint32_t most,
		       uint32_t standard)
{
	const char *text = read_scalar(r, field);
	int64_t value;

	if (!text)
		return standard;
	if (!scalar_duration(text, &value))
		reader_refuse(r, field,
			      "is not a duration; write a number and a unit, such as 200ms, 30s, "
			      "15m, 2h or 1d");
	else if (value < least || value > most)
		reader_refuse(r, field, "is outside %s..%s", DURATION_TEXT(least),
			      DURATION_TEXT(most));
	return r->code ? standard : value;
}

struct config_range read_range(struct reader *r, struct field field, uint16_t least, uint16_t most)
{
	const char *text = read_scalar(r, field);
	int64_t first = least, last = least;

	if (text && !scalar_range(text, &first, &last))
		reader_refuse(r, field,
			      "is not a number or a range; write 200, 200-299 or a list such as "
			      "[200, 300]");
	else if (first < least || last < least || first > most || last > most)
		reader_refuse(r, field, "is outside %u..%u", least, most);
	else if (first > last)
		reader_refuse(r, field, "runs backwards; write %u-%u", (unsigned)last,
			      (unsigned)first);
	return (struct config_range){ first, last };
}

int read_keyword(struct reader *r, struct field field, const char *const *words, int standard)
{
	const char *text = read_scalar(r, field);
	int index = text ? scalar_keyword(text, words) : standard;

	if (index >= 0)
		return index;
	reader_refuse(r, field, "is unknown; %s", ADVICE(text, words));
	return standard;
}

bool read_boolean(struct reader *r, struct field field, bool standard)
{
	static const char *const words[] = { "false", "true", "no", "yes", "off",
					     "on",    "0",    "1",  NULL };
	const char *text = read_scalar(r, field);
	int index = text ? scalar_keyword(text, words) : standard;

	if (index < 0)
		reader_refuse(r, field, "is unknown; use true or false");
	return index < 0 ? standard : index % 2;
}

void read_data(struct reader *r, struct field field, char *out, size_t size)
{
	const char *text = read_scalar(r, field);

	if (!text)
		return;
	if (!*text)
		reader_refuse(r, field, "is empty; give a value, or remove the key");
	else if (strlen(text) >= size)
		reader_fail(r, field.node, "%s has %zu bytes, more than the limit of %zu",
			    field.key, strlen(text), size - 1);
	else
		strncpy(out, text, size);
}

void read_text(struct reader *r, struct field field, char *out, size_t size)
{
	const char *text = read_scalar(r, field);

	if (text && rules_has_control(text))
		reader_refuse(r, field, "holds a control character; write it on one line");
	read_data(r, field, out, size);
}
