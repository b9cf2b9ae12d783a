/* The `backend` requests: runtime changes on top of the file. */
#include "config/overrides.h"
#include "daemon/state.h"
#include "lib/log.h"

/* The change is stored first: one that is in force is never lost to a kill. Takes over `next`. */
static int keep_overrides(struct daemon *daemon, json_t *overrides, struct config *next,
			  struct error *err)
{
	int result = overrides_save(daemon->options.run_dir, overrides, err);
	struct error lost;

	if (result) {
		config_free(next);
		return result;
	}
	parts_amend(daemon, next);
	result = daemon_put_in_force(daemon, next, err);
	if (result && overrides_save(daemon->options.run_dir, daemon->overrides, &lost))
		log_event(LOG_ERR, "%s", lost.text);
	if (!result) {
		json_decref(daemon->overrides);
		daemon->overrides = json_incref(overrides);
	}
	return result;
}

static void log_change(const struct request *request)
{
	const char *name = request_name(request->command);

	if (!request->address.family)
		log_event(LOG_NOTICE, "%s", name);
	else if (request->weight < 0)
		log_event(LOG_NOTICE, "%s %s %s", name, request->service,
			  ADDRESS_TEXT(&request->address));
	else
		log_event(LOG_NOTICE, "%s %s %s %d", name, request->service,
			  ADDRESS_TEXT(&request->address), request->weight);
}

static int change_backend(struct daemon *daemon, const struct request *request,
			  enum override_verb verb, struct error *err)
{
	const struct override_change change = { verb, request->service, request->name,
						request->address, request->weight };
	json_t *overrides = NULL;
	struct config *next;
	int result = daemon_combine(daemon, &next, err);

	if (result)
		return result;
	result =
		overrides_change(daemon->overrides, &change, next, daemon->config, &overrides, err);
	if (!result)
		result = overrides_apply(overrides, &change, next, err);
	if (result)
		config_free(next);
	else
		result = keep_overrides(daemon, overrides, next, err);
	json_decref(overrides);
	if (!result)
		log_change(request);
	return result;
}

int request_backend_add(struct daemon *daemon, const struct request *request,
			struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_ADD, err);
}

int request_backend_remove(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_REMOVE, err);
}

int request_backend_drain(struct daemon *daemon, const struct request *request,
			  struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_DRAIN, err);
}

int request_backend_enable(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_ENABLE, err);
}

int request_backend_weight(struct daemon *daemon, const struct request *request,
			   struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_WEIGHT, err);
}

int request_backend_reset(struct daemon *daemon, const struct request *request,
			  struct control_reply *reply, struct error *err)
{
	(void)reply;
	return change_backend(daemon, request, OVERRIDE_RESET, err);
}
