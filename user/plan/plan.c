/* Pairs the services of two configurations by name. */
#include "plan/plan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/service_ring.h"

static const json_t *find_status(const json_t *status, const char *name)
{
	const json_t *service;
	size_t i;

	json_array_foreach(json_object_get(status, "services"), i, service) {
		const char *other = json_string_value(json_object_get(service, "name"));

		if (other && !strcmp(other, name))
			return service;
	}
	return NULL;
}

static void add_service(struct plan *plan, const struct plan_options *options, const char *name)
{
	if (!options->service || !strcmp(options->service, name))
		plan->services[plan->count++] =
			(struct plan_service){ config_find_service(plan->old, name),
					       config_find_service(plan->new, name),
					       find_status(options->status, name) };
}

/* So that no report stops halfway. */
static int check_services(const struct config *config, struct error *err)
{
	int status = 0;

	for (size_t i = 0; !status && i < config->service_count; i++)
		status = service_ring_check(&config->services[i], err);
	return status;
}

int plan_new(const struct config *old, const struct config *new, const struct plan_options *options,
	     struct plan **out, struct error *err)
{
	static const struct plan_options defaults;
	size_t most = old->service_count + new->service_count;
	struct plan *plan;

	options = options ? options : &defaults;
	if (check_services(old, err) || check_services(new, err))
		return -EINVAL;
	if (options->service && !config_find_service(old, options->service) &&
	    !config_find_service(new, options->service))
		return error_set(err, -ENOENT, "neither side has a service \"%s\"; check its name",
				 options->service);
	plan = calloc(1, sizeof(*plan) + most * sizeof(*plan->services));
	if (!plan)
		return error_set(err, -ENOMEM, "out of memory");
	plan->old = old;
	plan->new = new;
	for (size_t i = 0; i < new->service_count; i++)
		add_service(plan, options, new->services[i].name);
	for (size_t i = 0; i < old->service_count; i++)
		if (!config_find_service(new, old->services[i].name))
			add_service(plan, options, old->services[i].name);
	*out = plan;
	return 0;
}

void plan_free(struct plan *plan)
{
	free(plan);
}
