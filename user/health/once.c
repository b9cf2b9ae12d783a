/* Runs every check one time, on a loop of its own, and logs nothing. */
#include <errno.h>

#include "health/checklist.h"
#include "health/health.h"

struct survey {
	struct event_base *base;
	struct routes *routes;
	struct scheduler scheduler;
	struct checklist checklist;
	size_t ended;
};

static void on_result(void *context, struct check *check, enum probe_result result,
		      const char *reason)
{
	struct survey *survey = context;

	if (result == PROBE_UNSENT)
		verdict_set_reason(&check->verdict, reason);
	else
		check_record(check, result == PROBE_PASSED, reason);
	survey->ended++;
}

static void on_crowded(void *context)
{
	(void)context;
}

static int run_survey(struct survey *survey, const struct routes *routes,
		      const struct config *config, struct error *err)
{
	int result = 0;

	if (!routes)
		result = routes_new(survey->base, NULL, NULL, &survey->routes, err)
				 ?: routes_follow(survey->routes, config, err);
	result = result
			 ?: scheduler_open(&survey->scheduler, survey->base,
					   routes ?: survey->routes, err);
	if (result)
		return result;
	scheduler_follow(&survey->scheduler, config);
	if (checklist_follow(&survey->checklist, config, &survey->scheduler))
		return error_system(err, -ENOMEM, "cannot set up the health checks");
	while (survey->ended < survey->checklist.checks.count)
		if (event_base_loop(survey->base, EVLOOP_ONCE))
			return error_system(err, -EIO, "cannot run the health checks");
	return 0;
}

int health_probe_once_by(const struct routes *routes, const struct config *config,
			 health_report *report, void *context, struct error *err)
{
	struct survey survey = {
		.base = event_base_new(),
		.scheduler = { .once = true,
			       .result = on_result,
			       .crowded = on_crowded,
			       .context = &survey },
	};
	struct health_verdict verdict;
	int result;

	if (!survey.base)
		return error_system(err, -ENOMEM, "cannot start the health checks");
	checklist_init(&survey.checklist);
	result = run_survey(&survey, routes, config, err);
	for (size_t s = 0; !result && s < config->service_count; s++) {
		const struct config_service *service = &config->services[s];

		for (size_t b = 0; service->health.type && b < service->backend_count; b++) {
			checklist_verdict(&survey.checklist, s, b, &verdict);
			report(context, service, &service->backends[b], &verdict);
		}
	}
	checklist_clear(&survey.checklist);
	scheduler_close(&survey.scheduler);
	routes_free(survey.routes);
	event_base_free(survey.base);
	return result;
}

int health_probe_once(const struct config *config, health_report *report, void *context,
		      struct error *err)
{
	return health_probe_once_by(NULL, config, report, context, err);
}
