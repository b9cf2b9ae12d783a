/* The keys that must migrate. Each is looked up on both sides, so the list is exact even where the
 * hash key or the table's size changes. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "lib/escape.h"
#include "lib/text.h"
#include "plan/change.h"
#include "plan/keys/key_file.h"

struct side {
	const struct service_table *table;
	struct lb_hash_key hash_key;
	int width;
};

struct migration {
	struct side old, new;
	bool json;
	uint64_t keys, moved;
};

/* Empty for nobody. */
static const char *owner_of(const struct side *side, const char *key, size_t size)
{
	const struct service_table *table = side->table;
	uint16_t owner = RING_NOBODY;

	if (table->service)
		owner = table->owners[service_ring_key_slot(table->service, &side->hash_key, key,
							    size)];
	return owner == RING_NOBODY ? "" : table->backends[owner].address;
}

static void print_json_owner(const char *opening, const char *address)
{
	fputs_unlocked(opening, stdout);
	if (*address)
		escape_json(stdout, address, strlen(address));
	else
		fputs_unlocked("null", stdout);
}

static void check_key(void *context, const char *key, size_t size)
{
	struct migration *migration = context;
	const char *from = owner_of(&migration->old, key, size);
	const char *to = owner_of(&migration->new, key, size);

	migration->keys++;
	if (!strcmp(from, to))
		return;
	migration->moved++;
	if (!migration->json) {
		printf("%-*s  %-*s  %.*s\n", migration->old.width, *from ? from : "none",
		       migration->new.width, *to ? to : "none", (int)size, key);
		return;
	}
	print_json_owner("{\"from\": ", from);
	print_json_owner(", \"to\": ", to);
	fputs_unlocked(", \"key\": ", stdout);
	escape_json(stdout, key, size);
	fputs_unlocked("}\n", stdout);
}

/* The only service, or the only one that changes. */
static const struct plan_service *choose_service(const struct plan *plan)
{
	const struct plan_service *chosen = NULL;
	size_t count = 0;

	for (size_t i = 0; i < plan->count; i++) {
		if (plan->count == 1 || change_may_move(plan, &plan->services[i])) {
			chosen = &plan->services[i];
			count++;
		}
	}
	return count == 1 ? chosen : NULL;
}

static struct side side_of(const struct config *config, const struct service_table *table)
{
	return (struct side){ table, service_ring_key(config->hash_key),
			      service_table_width(table) };
}

static int list_keys(const struct plan *plan, const struct change *change, const char *path,
		     bool json, struct error *err)
{
	struct migration migration = { .old = side_of(plan->old, &change->old),
				       .new = side_of(plan->new, &change->new),
				       .json = json };
	int status = key_file_read(path, check_key, &migration, err);

	fflush(stdout);
	if (!status && !json)
		fprintf(stderr, "%s: %" PRIu64 " of %" PRIu64 " key%s must migrate\n", change->name,
			migration.moved, migration.keys, plural(migration.keys));
	return status;
}

int plan_print_keys(const struct plan *plan, const char *path, bool json, struct error *err)
{
	const struct plan_service *service = choose_service(plan);
	struct change change;
	int status;

	if (!service)
		return error_set(
			err, -EINVAL,
			"the keys could be for any of %zu services; name one with --service",
			plan->count);
	status = change_build(&change, plan, service, err);
	if (!status)
		status = list_keys(plan, &change, path, json, err);
	change_release(&change);
	return status;
}
