/* Carries out the requests of the control socket. */
#include <errno.h>
#include <stdlib.h>

#include "config/overrides.h"
#include "daemon/state.h"
#include "lib/log.h"

static int send_config(const struct daemon *daemon, struct evbuffer *reply, struct error *err)
{
	char *yaml = config_to_yaml(daemon->config);

	if (!yaml)
		return error_system(err, -ENOMEM, "cannot write out the configuration");
	control_add_json(reply, json_pack("{s:s}", "yaml", yaml));
	free(yaml);
	return 0;
}

static int attach(struct daemon *daemon, const char *name, struct evbuffer *reply,
		  struct error *err)
{
	int result = interfaces_attach(&daemon->interfaces, name,
				       dataplane_program_fd(daemon->dataplane), err);

	if (result)
		return result;
	if (*err->text)
		control_add_json(reply, json_pack("{s:s}", "notice", err->text));
	daemon_refresh(daemon);
	return 0;
}

static int detach(struct daemon *daemon, const char *name, struct error *err)
{
	int result = interfaces_detach(&daemon->interfaces, name, err);

	if (!result)
		daemon_refresh(daemon);
	return result;
}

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

static int change_backend(struct daemon *daemon, const struct request *request, struct error *err)
{
	json_t *overrides = NULL;
	struct config *next;
	int result = daemon_combine(daemon, &next, err);

	if (result)
		return result;
	result =
		overrides_change(daemon->overrides, request, next, daemon->config, &overrides, err);
	if (!result)
		result = overrides_apply(overrides, request, next, err);
	if (result)
		config_free(next);
	else
		result = keep_overrides(daemon, overrides, next, err);
	json_decref(overrides);
	if (!result)
		log_change(request);
	return result;
}

static int withdraw(struct daemon *daemon, const struct request *request, struct error *err)
{
	bool withdrawn = request->command == REQUEST_WITHDRAW;
	int result;

	if (withdrawn && !daemon->config->announce_table)
		return error_set(
			err, -EINVAL,
			"%s has no `announce`, so there is no route to withdraw; take this "
			"balancer out at the router",
			daemon->options.config_path);
	result = announce_withdraw(daemon->announce, withdrawn, err);
	if (!result)
		log_change(request);
	return result;
}

int daemon_handle(void *context, const struct request *request, struct evbuffer *reply,
		  struct error *err)
{
	struct daemon *daemon = context;

	switch (request->command) {
	case REQUEST_STATUS:
		return daemon_status(daemon, request->service, reply, err);
	case REQUEST_CONFIG:
		return send_config(daemon, reply, err);
	case REQUEST_RELOAD:
		return daemon_reload(daemon, err);
	case REQUEST_ATTACH:
		return attach(daemon, request->interface, reply, err);
	case REQUEST_DETACH:
		return detach(daemon, request->interface, err);
	case REQUEST_WITHDRAW:
	case REQUEST_ANNOUNCE:
		return withdraw(daemon, request, err);
	default:
		return change_backend(daemon, request, err);
	}
}
