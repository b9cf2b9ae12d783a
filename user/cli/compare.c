/* `ringlb compare`: the algorithms side by side. */
#include <stdlib.h>

#include "cli/commands.h"
#include "cli/table_args.h"
#include "lib/text.h"
#include "plan/compare/comparison.h"
#include "plan/service_table.h"

enum {
	USUAL_BACKENDS = 10,
	MOST_TRIALS = 1000
};

static const struct cli_option backends_option = { "backends", 'n', "N",
						   "make up N equal backends (10)" },
			       size_option = { "table-size", 0, "N",
					       "slots (the service's, or 65537)" },
			       trials_option = {
				       "trials", 0, "N",
				       "trials to average over (20; fewer where they are slow)"
			       };

/* About as much work as 20 trials with 100 backends and the default size. */
static unsigned usual_trials(const struct survey *survey)
{
	uint64_t trials = 20ull * CONFIG_DEFAULT_TABLE_SIZE * 200 / survey->options.size /
			  (survey->count + 100);

	return trials < 1 ? 1 : trials > 20 ? 20 : trials;
}

static int compare(const struct cli_args *args, struct comparison *comparison)
{
	struct survey *survey = &comparison->survey;
	uint64_t size = survey->options.size, trials;

	if (cli_optional_number(args, &size_option, survey->count, CONFIG_MAX_TABLE_SIZE, &size))
		return EXIT_USAGE;
	survey->options.size = size;
	trials = usual_trials(survey);
	if (cli_optional_number(args, &trials_option, 1, MOST_TRIALS, &trials))
		return EXIT_USAGE;
	survey->trials = trials;
	if (comparison_measure(comparison))
		return cli_fail("out of memory");
	if (cli_has(args, &cli_json_option))
		return cli_print_json(comparison_json(comparison));
	comparison_print(comparison);
	return 0;
}

static int compare_service(const struct cli_args *args, const struct config_service *service)
{
	struct ring_member *members = service_ring_members(service);
	struct comparison comparison = { .service = service,
					 .survey = { .options = service_ring_options(service),
						     .members = members } };
	int status;

	if (!members)
		return cli_fail("out of memory");
	for (size_t i = 0; i < service->backend_count; i++)
		if (members[i].weight && !members[i].backup)
			members[comparison.survey.count++] = members[i];
	if (comparison.survey.count)
		status = compare(args, &comparison);
	else
		status = cli_fail("%s: service \"%s\" has no backend with weight; use --backends N",
				  cli_config_path(args), service->name);
	free(members);
	return status;
}

static int compare_file(const struct cli_args *args)
{
	struct config_service *service;
	struct config *config;
	int status = service_table_load(args, &config, &service);

	if (status)
		return status;
	status = compare_service(args, service);
	config_free(config);
	return status;
}

static int run(const struct cli_args *args)
{
	struct comparison comparison = { .survey.options.size = CONFIG_DEFAULT_TABLE_SIZE };
	uint64_t count = USUAL_BACKENDS;

	if (args->operand_count && cli_has(args, &backends_option))
		return cli_misuse(args, "give a SERVICE or --backends, not both");
	if (args->operand_count)
		return compare_file(args);
	if (cli_has(args, &cli_config_option))
		return cli_misuse(args, "name the SERVICE of %s to compare", cli_config_path(args));
	if (cli_optional_number(args, &backends_option, 1, CONFIG_MAX_BACKENDS, &count))
		return EXIT_USAGE;
	comparison.survey.count = count;
	return compare(args, &comparison);
}

const struct cli_command command_compare = {
	.name = "compare",
	.operands = "[SERVICE]",
	.most = 1,
	.summary = "Compare the algorithms",
	.details = "Builds every algorithm's table for a service's backends, or for made-up ones,\n"
		   "and measures its balance, what a change moves, its build time and its memory.",
	.options = (const struct cli_option *const[]){ &cli_config_option, &backends_option,
						       &size_option, &trials_option,
						       &cli_json_option, NULL },
	.run = run,
};
