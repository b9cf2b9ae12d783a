/* `ringlb table`: the table that a file gives. */
#include <stdio.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "cli/table_args.h"
#include "lib/text.h"
#include "plan/service_table.h"
#include "plan/svg/picture.h"

static const struct cli_option slots_option = { "slots", 0, NULL, "list every slot's owner" };

static json_t *slots_json(const struct service_table *table)
{
	json_t *slots = json_array();

	for (uint32_t slot = 0; slot < table->service->table_size; slot++) {
		uint16_t owner = table->owners[slot];

		if (json_array_append_new(slots, owner == RING_NOBODY ? json_null()
								      : json_integer(owner))) {
			json_decref(slots);
			return NULL;
		}
	}
	return slots;
}

static json_t *backend_json(const struct service_table *table, size_t i)
{
	const struct config_backend *backend = &table->service->backends[i];

	return service_table_json(backend,
				  json_pack("{si si sf ss}", "weight", backend->weight, "slots",
					    table->slots[i], "share", service_table_share(table, i),
					    "state", table->backends[i].state));
}

static int print_json(const struct service_table *table, const char *digest, bool with_slots)
{
	const struct config_service *service = table->service;
	json_t *backends = json_array(), *report;

	for (size_t i = 0; i < service->backend_count; i++)
		json_array_append_new(backends, backend_json(table, i));
	report = json_pack("{ss ss si ss so}", "name", service->name, "algorithm",
			   config_algorithm_names[service->algorithm], "size", service->table_size,
			   "digest", digest, "backends", backends);
	if (with_slots && json_object_set_new(report, "slots", slots_json(table))) {
		json_decref(report);
		report = NULL;
	}
	return cli_print_json(report);
}

static void print_backends(const struct service_table *table)
{
	const struct config_service *service = table->service;
	int width = service_table_width(table);
	bool named = false;

	for (size_t i = 0; i < service->backend_count; i++)
		named |= service->backends[i].name[0] != '\0';
	printf("\n%-*s  WEIGHT    SLOTS    SHARE  STATE%s\n", width, "BACKEND",
	       named ? "     NAME" : "");
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];

		printf("%-*s  %6u  %7u  %6.2f%%  %-*s%s\n", width, table->backends[i].address,
		       backend->weight, table->slots[i], 100 * service_table_share(table, i),
		       backend->name[0] ? 10 : 0, table->backends[i].state, backend->name);
	}
}

static void print_text(const struct service_table *table, const char *digest, bool with_slots)
{
	const struct config_service *service = table->service;

	printf("%s: %s, %u slots, digest %s\n", service->name,
	       config_algorithm_names[service->algorithm], service->table_size, digest);
	if (service->algorithm == ALGORITHM_JUMP || service->algorithm == ALGORITHM_MODULO)
		puts("Backends are numbered in the file's order: reordering them moves slots.");
	if (table->owners[0] == RING_NOBODY)
		puts("No backend can take new flows, so they are dropped.");
	if (service->backend_count)
		print_backends(table);
	if (with_slots)
		puts("\n   SLOT  BACKEND");
	for (uint32_t slot = 0; with_slots && slot < service->table_size; slot++) {
		uint16_t owner = table->owners[slot];

		printf("%7u  %s\n", slot,
		       owner == RING_NOBODY ? "none" : table->backends[owner].address);
	}
}

static int print_svg(const struct service_table *table)
{
	const struct config_service *service = table->service;
	size_t count = service->backend_count;
	struct picture_backend *backends = calloc(count + 1, sizeof(*backends));
	struct picture_ring ring = { .title = service->name,
				     .size = service->table_size,
				     .after = table->owners,
				     .backends = backends,
				     .count = count };
	struct picture *picture = picture_new();
	bool drawn = false;

	snprintf(ring.summary, sizeof(ring.summary), "%s, %u slots, %zu backend%s",
		 config_algorithm_names[service->algorithm], ring.size, count, plural(count));
	for (size_t i = 0; backends && i < count; i++)
		backends[i] = (struct picture_backend){
			.address = table->backends[i].address,
			.name = service->backends[i].name,
			.remark = table->usable[i] ? NULL : table->backends[i].state,
			.after = service_table_share(table, i),
		};
	if (backends && picture)
		drawn = !picture_add(picture, &ring) && !picture_write(picture, stdout);
	picture_free(picture);
	free(backends);
	return drawn ? 0 : cli_fail("out of memory");
}

static int report(const struct cli_args *args, const struct config *config,
		  const struct service_table *table)
{
	char digest[DIGEST_SIZE];

	(void)config;
	if (cli_has(args, &picture_option))
		return print_svg(table);
	service_ring_digest(table->service, table->owners, digest);
	if (cli_has(args, &cli_json_option))
		return print_json(table, digest, cli_has(args, &slots_option));
	print_text(table, digest, cli_has(args, &slots_option));
	return 0;
}

static int run(const struct cli_args *args)
{
	if (cli_has(args, &picture_option) &&
	    (cli_has(args, &cli_json_option) || cli_has(args, &slots_option)))
		return cli_misuse(args, "--svg goes with neither --json nor --slots");
	return service_table_command(args, report);
}

const struct cli_command command_table = {
	.name = "table",
	.operands = "SERVICE",
	.least = 1,
	.most = 1,
	.summary = "Show the table that a file gives",
	.details =
		"The digest is equal on two hosts exactly when they send every slot to the same\n"
		"backend. `ringlb status` shows the digest of the table in force.",
	.options = (const struct cli_option *const[]){ &cli_config_option,
						       &service_table_down_option, &slots_option,
						       &cli_json_option, &picture_option, NULL },
	.run = run,
};
