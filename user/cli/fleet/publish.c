/* `fleet publish` and `fleet rollback`. Both show the plan against what they read from etcd, and
 * store only if that is still what etcd holds. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/fleet/store.h"
#include "fleet/membership.h"
#include "fleet/publication.h"
#include "fleet/services_file.h"
#include "plan/plan.h"

static const struct cli_option dry_run_option = { "dry-run", 0, NULL,
						  "show the plan and store nothing" };
static const struct cli_option if_revision_option = {
	"if-revision", 0, "N", "store only if the published revision is N (0: none)"
};
static const struct cli_option to_option = {
	"to", 0, "N", "a revision that `fleet status` lists (the last one)"
};

struct change {
	const struct cli_args *args;
	struct store store;
	json_t *current; /* the publication in the store's entries, or NULL */
	char *text;
	size_t size;
	json_t *report; /* with --json */
};

/* The services that balancers have if `publication`, which may be NULL, is the last good one. */
static int services_with(const struct store *store, json_t *publication, json_t *errors,
			 struct config **out, struct error *err)
{
	json_t *membership = json_copy(store->entries);
	int result;

	json_object_del(membership, KEY_SERVICES);
	json_object_set(membership, KEY_SERVICES, publication);
	result = membership_combine(membership, store->file,
				    &(struct membership_notes){ .errors = errors }, out, err);
	json_decref(membership);
	return result;
}

static int services_before(struct change *change, struct config **out, struct error *err)
{
	json_t *copy = NULL;
	int result;

	if (!services_with(&change->store, change->current, NULL, out, err))
		return 0;
	fprintf(stderr, "warning: the published value is bad: %s\n", err->text);
	result = publication_before(store_session(&change->store), INT64_MAX, &copy, err)
			 ?: services_with(&change->store, copy, NULL, out, err);
	json_decref(copy);
	return result;
}

static int services_after(const struct change *change, struct config **out, struct error *err)
{
	json_t *publication = json_pack("{s:s,s:o}", "name", KEY_SERVICES, "value",
					etcd_encode(change->text, change->size));
	json_t *errors = json_array(), *error;
	int result = services_with(&change->store, publication, errors, out, err);
	size_t i;

	json_array_foreach(errors, i, error)
		fprintf(stderr, "warning: balancers will ignore %s\n", json_string_value(error));
	json_decref(errors);
	json_decref(publication);
	return result;
}

static int show_plan(struct change *change)
{
	struct config *before = NULL, *after = NULL;
	struct plan *plan = NULL;
	struct error err;
	bool failed = services_before(change, &before, &err) ||
		      services_after(change, &after, &err) ||
		      plan_new(before, after, NULL, &plan, &err);

	if (!failed && cli_has(change->args, &cli_json_option)) {
		change->report = plan_to_json(plan, &err);
		failed = !change->report;
	} else if (!failed) {
		failed = plan_print(plan, 0, &err);
	}
	plan_free(plan);
	config_free(after);
	config_free(before);
	return failed ? cli_fail("%s; nothing was published", err.text) : 0;
}

static bool already_published(const struct change *change)
{
	json_t *encoded = etcd_encode(change->text, change->size);
	bool same = json_equal(encoded, json_object_get(change->current, "value"));

	json_decref(encoded);
	return same;
}

static int store_text(struct change *change)
{
	int64_t previous = etcd_number(change->current, "revision"), revision = previous;
	bool dry_run = cli_has(change->args, &dry_run_option);
	struct error err;

	if (!dry_run && !already_published(change) &&
	    publication_replace(store_session(&change->store), change->current, change->text,
				change->size, &revision, &err))
		return cli_fail("%s", err.text);
	if (change->report) {
		json_object_update_new(change->report,
				       json_pack("{s:I,s:b}", "revision", (json_int_t)revision,
						 "published", revision != previous));
		return cli_print_json(json_incref(change->report));
	}
	if (revision != previous)
		printf("Published as revision %" PRId64 ".\n", revision);
	else if (already_published(change))
		printf("Already published as revision %" PRId64 ".\n", revision);
	else
		printf("Nothing was published. For exactly this plan, use --if-revision %" PRId64
		       ".\n",
		       revision);
	return 0;
}

static int revision_option(const struct cli_args *args, const struct cli_option *option,
			   uint64_t *out)
{
	const char *text = cli_value(args, option);

	return text ? cli_number(args, "revision", text, 0, INT64_MAX - 1, out) : 0;
}

static int read_current(struct change *change)
{
	uint64_t expected = 0;
	int status = revision_option(change->args, &if_revision_option, &expected)
			     ?: store_open(change->args, &change->store)
			     ?: store_read(&change->store, KEYS_OF_MEMBERSHIP);
	int64_t revision = membership_revision(change->store.entries);

	change->current = json_object_get(change->store.entries, KEY_SERVICES);
	if (!status && cli_has(change->args, &if_revision_option) && revision != (int64_t)expected)
		return cli_fail("the published revision is %" PRId64 ", not %" PRIu64
				"; nothing was published, so look at the change and try again",
				revision, expected);
	return status;
}

static int finish(struct change *change, int status)
{
	status = status ?: show_plan(change) ?: store_text(change);
	json_decref(change->report);
	free(change->text);
	store_close(&change->store);
	return status;
}

static int run_publish(const struct cli_args *args)
{
	struct change change = { .args = args };
	struct error err;

	if (services_file_read(args->operands[0], &change.text, &change.size, &err))
		return finish(&change, cli_fail("%s; nothing was published", err.text));
	return finish(&change, read_current(&change));
}

static int read_copy(struct change *change, int64_t wanted)
{
	bool named = cli_has(change->args, &to_option);
	int64_t limit = named ? wanted + 1 : etcd_number(change->current, "revision") ?: INT64_MAX;
	struct error err;
	json_t *copy;
	int status = 0;

	if (publication_before(store_session(&change->store), limit, &copy, &err))
		status = cli_fail("%s", err.text);
	else if (named && (!copy || etcd_number(copy, "revision") != wanted))
		status = cli_fail("revision %" PRId64 " is not kept; `ringlb fleet status` lists "
				  "those that are",
				  wanted);
	else if (!copy)
		status = cli_fail("there is no earlier publication to roll back to");
	else
		change->text = etcd_entry_value(copy, &change->size);
	if (!status && !cli_has(change->args, &cli_json_option))
		printf("Back to the services of revision %" PRId64 ".\n",
		       etcd_number(copy, "revision"));
	json_decref(copy);
	return status;
}

static int run_rollback(const struct cli_args *args)
{
	struct change change = { .args = args };
	uint64_t wanted = 0;
	int status = revision_option(args, &to_option, &wanted) ?: read_current(&change);

	return finish(&change, status ?: read_copy(&change, wanted));
}

const struct cli_command command_fleet_publish = {
	.name = "fleet publish",
	.operands = "SERVICES_FILE",
	.least = 1,
	.most = 1,
	.summary = "Store the services of a file in etcd, for every balancer",
	.details = "Validates the file and shows what it would move. If somebody else publishes\n"
		   "meanwhile, nothing is stored. Only `services` is taken from the file.",
	.options =
		(const struct cli_option *const[]){ &cli_config_option, &dry_run_option,
						    &if_revision_option, &cli_json_option, NULL },
	.run = run_publish,
};

const struct cli_command command_fleet_rollback = {
	.name = "fleet rollback",
	.summary = "Publish earlier services again",
	.details =
		"A rollback is a new revision, so a second one undoes the first; use --to to go\n"
		"further back.",
	.options =
		(const struct cli_option *const[]){ &cli_config_option, &to_option, &dry_run_option,
						    &if_revision_option, &cli_json_option, NULL },
	.run = run_rollback,
};
