/* `allow`, `deny` and `rate_limit`. Many services often name one large file, so a reader keeps the
 * lists that it has made: each file is read once, and equal lists are one list. */
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/list_file.h"
#include "config/sections.h"

/* The list that a file and a key's own prefixes make together. Either may be absent. */
struct known_list {
	struct list_sources {
		uint64_t listed_digest;
		char file[CONFIG_TEXT_SIZE];
	} sources;
	struct prefix_list *list;
};

static const char *const rate_keys[] = { "new_flows", "burst", NULL };
const struct schema rate_limit_schema = { .what = "rate_limit", .keys = rate_keys };

static struct known_list *obtain(struct reader *r, const char *file,
				 const struct prefix_list *listed)
{
	struct list_sources sources = { listed ? listed->digest : 0, "" };
	struct known_list *known;

	snprintf(sources.file, sizeof(sources.file), "%s", file);
	r->lists.key_size = sizeof(sources);
	known = item_set_obtain(&r->lists, &sources, sizeof(*known));
	return reader_need(r, known);
}

static void forget(void *item)
{
	prefix_list_release(((struct known_list *)item)->list);
	free(item);
}

void read_lists_done(struct reader *r)
{
	item_set_clear(&r->lists, forget);
}

static void count_prefixes(struct reader *r, struct field field, const struct prefix_list *list)
{
	r->prefix_count += list ? list->count : 0;
	if (r->prefix_count > CONFIG_MAX_PREFIXES)
		reader_refuse(r, field,
			      "brings the lists to %zu prefixes, more than the limit of %d; a file "
			      "counts again for each different list that is written beside it",
			      r->prefix_count, CONFIG_MAX_PREFIXES);
}

/* A new reference, or NULL. */
static struct prefix_list *read_listed(struct reader *r, struct field list)
{
	struct prefix *prefixes =
		reader_allocate(r, read_count(r, list, 0, CONFIG_MAX_PREFIXES), sizeof(*prefixes));
	struct prefix_list *listed = NULL;
	size_t count = 0;

	FOR_EACH_ITEM(r, item, list) {
		read_prefix(r, item, &prefixes[count]);
		if (prefixes[count].length >= 96 && address_unmap(&prefixes[count].address))
			prefixes[count].length -= 96;
		count++;
	}
	if (!r->code)
		listed = reader_need(r, prefix_list_new(prefixes, count));
	free(prefixes);
	return listed;
}

/* A relative name starts at the folder of the configuration file. */
static void load_file(struct reader *r, struct field field, struct known_list *known)
{
	const char *file = known->sources.file, *slash = strrchr(r->name, '/');
	int folder = *file != '/' && slash ? slash + 1 - r->name : 0;
	char path[PATH_MAX + CONFIG_TEXT_SIZE];
	struct error why;

	snprintf(path, sizeof(path), "%.*s%s", folder, r->name, file);
	if (list_file_load(path, &known->list, &why))
		reader_fail(r, field.node, "%s: %s", field.key, why.text);
}

/* The reader's reference, or NULL. */
static struct prefix_list *join(struct reader *r, const struct field *fields, const char *file,
				struct prefix_list *listed)
{
	struct known_list *known = obtain(r, file, listed), *alone;

	if (!known || known->list)
		return known ? known->list : NULL;
	alone = *file ? obtain(r, file, NULL) : NULL;
	if (alone && !alone->list)
		load_file(r, fields[1], alone);
	if (r->code)
		return NULL;
	if (listed)
		known->list = alone ? reader_need(r, prefix_list_join(alone->list, listed))
				    : prefix_list_share(listed);
	count_prefixes(r, fields[*file ? 1 : 0], known->list);
	return known->list;
}

void read_list(struct reader *r, const struct field fields[2], struct config_list *list)
{
	read_text(r, fields[1], list->file, sizeof(list->file));
	if (fields[0].node)
		list->listed = read_listed(r, fields[0]);
	if (r->code || (!list->listed && !*list->file))
		return;
	if (*list->file && r->files != FILES_READ)
		list->prefixes = list->listed ? prefix_list_share(list->listed)
					      : reader_need(r, prefix_list_new(NULL, 0));
	else
		list->prefixes = prefix_list_share(join(r, fields, list->file, list->listed));
}

void read_service_list(struct reader *r, const struct field fields[2], struct config_list *list)
{
	if (fields[1].node && r->files == FILES_REFUSED)
		reader_refuse(r, fields[1],
			      "names a file, and a service that is published in etcd carries "
			      "inline lists only; write the prefixes under \"%s\"",
			      fields[0].key);
	read_list(r, fields, list);
}

void read_rate_limit(struct reader *r, struct field field, struct config_rate_limit *limit)
{
	struct field fields[2];

	if (read_is_off(field))
		return;
	read_mapping(r, field.node, &rate_limit_schema, fields);
	read_require(r, field.node, fields[0], "50");
	limit->new_flows = read_number(r, fields[0], 1, CONFIG_MAX_RATE, 0);
	limit->burst = read_number(r, fields[1], 1, CONFIG_MAX_RATE, limit->new_flows);
}
