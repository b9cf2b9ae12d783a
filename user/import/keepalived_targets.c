#include "import/keepalived_targets.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/text.h"

/* The end of 192.0.2.1-9, 2001:db8::1-f or 192.0.2.1-192.0.2.9. */
static bool parse_range_end(const char *text, const struct address *first, struct address *last)
{
	bool is_ipv6 = first->family == AF_INET6;
	unsigned long number;
	char *end;

	if (!address_parse(text, last))
		return last->family == first->family;
	number = strtoul(text, &end, is_ipv6 ? 16 : 10);
	*last = *first;
	last->bytes[address_size(last) - 1] = number;
	if (is_ipv6)
		last->bytes[14] = number >> 8;
	return end > text && !*end && number <= (is_ipv6 ? UINT16_MAX : UINT8_MAX);
}

/* Returns what is wrong with `text`, or NULL. */
static const char *parse_range(const char *text, struct address *first, struct address *last)
{
	static const char malformed[] = "is not an address or a range, such as 192.0.2.1-9";
	const char *dash = strchrnul(text, '-');
	char start[2 * ADDRESS_TEXT_SIZE];
	struct prefix prefix;

	snprintf(start, sizeof(start), "%.*s", (int)(dash - text), text);
	if (address_parse_prefix(start, &prefix) || !prefix.length)
		return malformed;
	*strchrnul(start, '/') = '\0';
	if (address_parse(start, first) || !address_equal(first, &prefix.address))
		return "has host bits set";
	*last = prefix_last(&prefix);
	if (*dash && (!parse_range_end(dash + 1, first, last) || address_compare(first, last) > 0))
		return malformed;
	return NULL;
}

static void add_range(struct lvs *lvs, struct lvs_service *service, const struct statement *entry)
{
	struct lvs_target target = { .place = entry->place, .service = service };
	struct address last;
	const char *fault = parse_range(entry->words[0], &target.address, &last);

	if (fault)
		statement_ignore(lvs->import, entry, entry->words[0], fault);
	if (fault || !statement_port(lvs->import, entry, 1, &target.port))
		return;
	while (!lvs->import->code) {
		lvs_add_target(lvs, &target);
		if (address_equal(&target.address, &last))
			return;
		address_increment(&target.address);
	}
}

static int compare_groups(const void *a, const void *b)
{
	return strcmp(((const struct statement *)a)->words[1],
		      ((const struct statement *)b)->words[1]);
}

void keepalived_add_group(struct import *import, const struct statement *group, void **groups)
{
	const struct statement **entry;

	if (!*statement_value(import, group))
		return;
	entry = import_need(import, tsearch(group, groups, compare_groups));
	if (entry && *entry != group)
		import_fail(import, group->place, "group %s is repeated; rename one of them",
			    QUOTED(group->words[1]));
}

static void read_group(struct lvs *lvs, struct lvs_service *service, const struct statement *block,
		       void *const *groups)
{
	const struct statement key = { .words = block->words + 1 };
	const struct statement **group =
		block->count >= 3 ? tfind(&key, groups, compare_groups) : NULL;

	if (!group)
		import_note(lvs->import, block->place, NOTE_LEFT_OUT,
			    "no virtual_server_group is named %s, so keepalived ignores this block",
			    QUOTED(block->words[2] ?: ""));
	for (const struct statement *e = group ? (*group)->block : NULL; e && !lvs->import->code;
	     e = e->next)
		if (statement_is(e, "fwmark"))
			import_note(lvs->import, e->place, NOTE_LEFT_OUT,
				    "fwmark: " LVS_OBSTACLE_MARK);
		else
			add_range(lvs, service, e);
}

void keepalived_read_targets(struct lvs *lvs, struct lvs_service *service,
			     const struct statement *block, void *const *groups)
{
	const char *kind = block->words[1] ?: "";
	struct endpoint endpoint;

	if (!strcmp(kind, "group"))
		read_group(lvs, service, block, groups);
	else if (strcmp(kind, "fwmark") && statement_endpoint(lvs->import, block, &endpoint))
		lvs_add_target(lvs, &(struct lvs_target){ block->place, service, endpoint.address,
							  .port = endpoint.port });
	if (!service->target_count)
		service->obstacle = strcmp(kind, "fwmark") ? "without an address it serves nothing"
							   : LVS_OBSTACLE_MARK;
}
