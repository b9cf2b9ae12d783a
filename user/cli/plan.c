/* `ringlb plan`: what a change of file would move. */
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/table_args.h"
#include "config/overrides.h"
#include "fleet/membership.h"
#include "plan/steps.h"
#include "plan/svg/picture.h"

static const struct cli_option
	running_option = { "running", 0, NULL, "take OLD, and who is down, from the daemon" },
	service_option = { "service", 0, "NAME", "plan this service only" },
	ranges_option = { "ranges", 0, NULL, "list the ranges of slots that move, as --json does" },
	keys_option = { "keys", 0, "FILE", "list the keys that must migrate; - is standard input" },
	max_move_option = { "max-move", 0, "SHARE",
			    "split into steps that move at most this: 10% or 0.1" },
	write_option = { "write-steps", 0, "FOLDER",
			 "write each step there as a configuration file" };

struct inputs {
	double limit; /* 0: no steps */
	struct config *old, *new;
	json_t *running, *status; /* the daemon's replies to `config` and `status` */
};

static int read_limit(const struct cli_args *args, double *limit)
{
	const char *text = cli_value(args, &max_move_option);
	char *end;

	if (!text)
		return 0;
	*limit = strtod(text, &end);
	if (*end == '%') {
		*limit /= 100;
		end++;
	}
	if (*end || !(*limit > 0 && *limit <= 1))
		return cli_misuse(args, "--max-move \"%s\" is not a share such as 10%% or 0.1",
				  text);
	return 0;
}

static int check_usage(const struct cli_args *args)
{
	bool svg = cli_has(args, &picture_option), steps = cli_has(args, &max_move_option);

	if (args->operand_count + cli_has(args, &running_option) != 2)
		return cli_misuse(args, "expected OLD NEW, or --running NEW");
	if (svg + steps + cli_has(args, &keys_option) > 1)
		return cli_misuse(args, "give only one of --svg, --keys and --max-move");
	if (svg && cli_has(args, &cli_json_option))
		return cli_misuse(args, "--svg does not go with --json");
	if (cli_has(args, &write_option) && !steps)
		return cli_misuse(args, "--write-steps needs --max-move");
	if (cli_has(args, &write_option) && cli_has(args, &service_option))
		return cli_misuse(args,
				  "a step's file holds every service, so leave out --service");
	return 0;
}

static int load_file(const char *path, struct config **out)
{
	struct error err;

	return config_load(path, out, &err) ? cli_fail("%s", err.text) : 0;
}

static int load_running(const struct cli_args *args, struct inputs *inputs)
{
	int status = cli_ask(args, json_pack("{ss}", "command", "config"), &inputs->running);
	const char *yaml = json_string_value(json_object_get(inputs->running, "yaml"));
	struct error err;

	if (status)
		return status;
	if (!yaml)
		return cli_fail("the daemon's reply holds no configuration");
	if (config_parse_printed("the daemon's configuration", yaml, &inputs->old, &err))
		return cli_fail("%s", err.text);
	return cli_ask(args, json_pack("{ss}", "command", "status"), &inputs->status);
}

static void assume_same_key(struct inputs *inputs)
{
	if (!json_object_get(inputs->running, "secrets_hidden") ||
	    strcmp(inputs->old->hash_key, CONFIG_HIDDEN))
		return;
	fputs("warning: only root may see the daemon's hash_key, so it is taken to be NEW's\n",
	      stderr);
	memcpy(inputs->old->hash_key, inputs->new->hash_key, sizeof(inputs->old->hash_key));
}

/* Endpoints may change, as long as one of the cluster's stays. */
static bool is_same_fleet(const struct config_etcd *old, const struct config_etcd *new)
{
	for (size_t i = 0; i < old->endpoint_count; i++)
		for (size_t j = 0; j < new->endpoint_count; j++)
			if (!strcmp(old->endpoints[i], new->endpoints[j]))
				return !strcmp(old->prefix, new->prefix);
	return false;
}

/* A reload keeps the services and backends that come from etcd, so they belong to NEW too. */
static int keep_membership(struct inputs *inputs)
{
	json_t *membership = json_object_get(inputs->running, "membership");
	struct config *combined;
	struct error err;

	if (!inputs->new->etcd.endpoint_count)
		return 0;
	if (!membership || !is_same_fleet(&inputs->old->etcd, &inputs->new->etcd)) {
		fputs("warning: NEW is planned without what its etcd holds, since the daemon "
		      "follows another, or shows that only to root\n",
		      stderr);
		return 0;
	}
	if (json_object_size(membership) && inputs->limit)
		return cli_fail("what etcd holds would overrule the steps; plan them between two "
				"files, and give each to `ringlb fleet publish`");
	if (membership_combine(membership, inputs->new, NULL, &combined, &err))
		return cli_fail("%s", err.text);
	config_free(inputs->new);
	inputs->new = combined;
	return 0;
}

/* So do the changes made with `ringlb backend`. A daemon of release 0.1 has them only in its
 * folder. */
static int keep_runtime_changes(const struct cli_args *args, struct inputs *inputs)
{
	json_t *overrides = json_incref(json_object_get(inputs->running, "overrides"));
	struct error err;
	int status = 0;

	if (!overrides && overrides_load(args->run_dir, &overrides, &err))
		return cli_fail("%s", err.text);
	if (overrides_count(overrides) && inputs->limit)
		status =
			cli_fail("changes made with `ringlb backend` would overrule the steps; put "
				 "them in the file, reload, and run `ringlb backend reset`");
	else if (overrides_apply(overrides, NULL, inputs->new, &err))
		status = cli_fail("%s", err.text);
	json_decref(overrides);
	return status;
}

static int report(const struct cli_args *args, const struct plan *plan, const struct steps *steps,
		  struct error *err)
{
	const char *folder = cli_value(args, &write_option);
	int status;

	if (cli_has(args, &cli_json_option)) {
		json_t *list = steps ? steps_to_json(steps) : NULL;

		status = plan_print_json(plan, list, err);
		json_decref(list);
		return status;
	}
	status = plan_print(plan, cli_has(args, &ranges_option), err);
	if (status || !steps)
		return status;
	steps_print(steps);
	if (folder)
		printf("\nPut the files in %s in force one at a time, in order.\n", folder);
	else
		puts("\n--write-steps FOLDER writes each step as a file; --json lists its "
		     "weights.");
	return 0;
}

static int carry_out(const struct cli_args *args, const struct plan *plan, double limit,
		     struct error *err)
{
	struct steps *steps = NULL;
	int status = 0;

	if (cli_has(args, &picture_option))
		return plan_print_svg(plan, err);
	if (cli_has(args, &keys_option))
		return plan_print_keys(plan, cli_value(args, &keys_option),
				       cli_has(args, &cli_json_option), err);
	if (limit)
		status = steps_new(plan, limit, &steps, err);
	if (!status && cli_has(args, &write_option))
		status = steps_write(steps, cli_value(args, &write_option), err);
	if (!status)
		status = report(args, plan, steps, err);
	steps_free(steps);
	return status;
}

static int make_plan(const struct cli_args *args, const struct inputs *inputs)
{
	struct plan_options options = { inputs->status, cli_value(args, &service_option) };
	struct plan *plan = NULL;
	struct error err;
	int status = plan_new(inputs->old, inputs->new, &options, &plan, &err);

	if (!status)
		status = carry_out(args, plan, inputs->limit, &err);
	plan_free(plan);
	return status ? cli_fail("%s", err.text) : 0;
}

static int run(const struct cli_args *args)
{
	struct inputs inputs = { 0 };
	int status = check_usage(args);

	if (!status)
		status = read_limit(args, &inputs.limit);
	if (!status)
		status = cli_has(args, &running_option) ? load_running(args, &inputs)
							: load_file(args->operands[0], &inputs.old);
	if (!status)
		status = load_file(args->operands[args->operand_count - 1], &inputs.new);
	if (!status && inputs.running) {
		assume_same_key(&inputs);
		status = keep_membership(&inputs) ?: keep_runtime_changes(args, &inputs);
	}
	if (!status)
		status = make_plan(args, &inputs);
	json_decref(inputs.status);
	json_decref(inputs.running);
	config_free(inputs.new);
	config_free(inputs.old);
	return status;
}

const struct cli_command command_plan = {
	.name = "plan",
	.operands = "OLD NEW",
	.least = 1,
	.most = 2,
	.summary = "Show what a change of file would move",
	.details =
		"Lists, for each service, the slots that move and every backend's share before\n"
		"and after. Needless moves are those between backends that stay, where the\n"
		"weights do not call for them. --keys prints a line for each key: from, to, "
		"key.\n\n"
		"With --running, give only NEW, to see what a reload would move. As in a reload,\n"
		"what comes from etcd and changes made with `ringlb backend` stay in force.",
	.options = (const struct cli_option *const[]){ &running_option, &service_option,
						       &ranges_option, &keys_option,
						       &max_move_option, &write_option,
						       &cli_json_option, &picture_option, NULL },
	.run = run,
};
