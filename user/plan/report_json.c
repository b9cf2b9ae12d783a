/* A plan for scripts. A service can have a range for every slot, so ranges are streamed. */
#include <errno.h>
#include <stdio.h>

#include "plan/change.h"

#define DUMP_FLAGS JSON_REAL_PRECISION(12)

static json_t *party_json(const struct party *party)
{
	json_t *object =
		json_pack("{si si sf sf si si}", "slots_before", party->slots_before, "slots_after",
			  party->slots_after, "share_before", party->before, "share_after",
			  party->after, "gives", party->gives, "takes", party->takes);

	return service_table_json(party->new ? party->new : party->old, object);
}

static json_t *change_json(const struct change *change)
{
	const char *kind = !change->old.service   ? "added"
			   : !change->new.service ? "removed"
						  : "kept";
	const struct ring_movement *movement = &change->movement;
	json_t *backends = json_array(), *notes = json_array();

	for (size_t i = 0; i < change->count; i++)
		json_array_append_new(backends, party_json(&change->parties[i]));
	for (const char *const *note = change->notes; *note; note++)
		json_array_append_new(notes, json_string(*note));
	return json_pack("{ss ss si si si si sf sf sb so so}", "name", change->name, "service",
			 kind, "size", change->size, "moved_slots", movement->moved, "least_slots",
			 movement->least, "needless_slots", movement->needless, "moved_share",
			 change->moved_share, "least_share", (double)movement->least / change->size,
			 "rehashed", change->rehashed, "notes", notes, "backends", backends);
}

/* Release the change whether or not this succeeds. */
static json_t *describe(struct change *change, const struct plan *plan, size_t i, struct error *err)
{
	json_t *object;

	if (change_build(change, plan, &plan->services[i], err))
		return NULL;
	object = change_json(change);
	if (!object)
		error_set(err, -ENOMEM, "out of memory");
	return object;
}

json_t *plan_to_json(const struct plan *plan, struct error *err)
{
	json_t *services = json_array();

	error_set(err, -ENOMEM, "out of memory");
	for (size_t i = 0; services && i < plan->count; i++) {
		struct change change;

		if (json_array_append_new(services, describe(&change, plan, i, err))) {
			json_decref(services);
			services = NULL;
		}
		change_release(&change);
	}
	return json_pack("{so}", "services", services);
}

static void print_owner(const char *field, const char *address)
{
	if (address)
		printf(", \"%s\": \"%s\"", field, address);
	else
		printf(", \"%s\": null", field);
}

static void print_service(const struct change *change, const json_t *object)
{
	struct slot_range range = { 0 };

	putchar('{');
	json_dumpf(object, stdout, DUMP_FLAGS | JSON_EMBED);
	printf(", \"ranges\": [");
	for (const char *comma = ""; change_next_range(change, &range); comma = ", ") {
		printf("%s{\"first\": %u, \"last\": %u", comma, range.first, range.end - 1);
		print_owner("from", range.from);
		print_owner("to", range.to);
		putchar('}');
	}
	printf("]}");
}

int plan_print_json(const struct plan *plan, const json_t *steps, struct error *err)
{
	printf("{\"services\": [");
	for (size_t i = 0; i < plan->count; i++) {
		struct change change;
		json_t *object = describe(&change, plan, i, err);

		if (object) {
			fputs(i ? ", " : "", stdout);
			print_service(&change, object);
		}
		change_release(&change);
		if (!object)
			return -ENOMEM;
		json_decref(object);
	}
	putchar(']');
	if (steps) {
		printf(", \"steps\": ");
		json_dumpf(steps, stdout, DUMP_FLAGS);
	}
	puts("}");
	return 0;
}
