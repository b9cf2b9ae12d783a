/* Reads the file again. All that can fail comes first and can be undone, so a rejected file
 * changes nothing. */
#include <stdio.h>
#include <string.h>

#include "daemon/notify.h"
#include "daemon/state.h"
#include "lib/log.h"

int daemon_load_file(const char *path, struct config **out, struct error *err)
{
	return config_load_checked(path, service_ring_check, out, err);
}

static int on_fleet_change(void *daemon, struct error *err)
{
	return daemon_reconcile(daemon, err);
}

int daemon_open_fleet(struct daemon *daemon, struct fleet **out, struct error *err)
{
	const struct fleet_callbacks callbacks = { on_fleet_change, daemon };

	*out = NULL;
	if (!daemon->file->etcd.endpoint_count)
		return 0;
	return fleet_new(daemon->base, daemon->file, daemon->options.run_dir, &callbacks, out, err);
}

int daemon_open_metrics(struct daemon *daemon, const struct config *file, struct metrics **out,
			struct error *err)
{
	*out = NULL;
	if (!file->metrics_address.family)
		return 0;
	return metrics_new(daemon->base, file, daemon_describe_metrics, daemon, out, err);
}

int daemon_reconcile_with_new_fleet(struct daemon *daemon, struct error *err)
{
	int result;

	do
		result = daemon_reconcile(daemon, err);
	while (result && daemon->fleet && fleet_refuse(daemon->fleet, err));
	return result;
}

static int switch_fleet(struct daemon *daemon, struct error *err)
{
	struct fleet *previous = daemon->fleet;
	int result;

	if (previous ? fleet_matches(previous, daemon->file) : !daemon->file->etcd.endpoint_count)
		return daemon_reconcile(daemon, err);
	result = daemon_open_fleet(daemon, &daemon->fleet, err);
	if (!result)
		result = daemon_reconcile_with_new_fleet(daemon, err);
	fleet_free(result ? daemon->fleet : previous);
	if (result)
		daemon->fleet = previous;
	return result;
}

/* The old listener goes first, since the new one may want its port on another address. */
static int switch_metrics(struct daemon *daemon, const struct config *file, struct error *err)
{
	if (metrics_matches(daemon->metrics, file))
		return 0;
	metrics_free(daemon->metrics);
	return daemon_open_metrics(daemon, file, &daemon->metrics, err);
}

/* Takes over `file`. */
static int switch_file(struct daemon *daemon, struct config *file, struct error *err)
{
	const struct interfaces before = daemon->interfaces;
	struct config *previous = daemon->file;
	int result = switch_metrics(daemon, file, err);
	struct error lost;

	daemon->file = file;
	if (!result)
		result = interfaces_extend(&daemon->interfaces, previous, file,
					   dataplane_program_fd(daemon->dataplane), err);
	if (!result)
		result = switch_fleet(daemon, err);
	if (result) {
		daemon->file = previous;
		interfaces_restore(&daemon->interfaces, &before,
				   dataplane_program_fd(daemon->dataplane));
		if (switch_metrics(daemon, previous, &lost))
			log_event(LOG_ERR, "%s", lost.text);
	} else {
		size_t attached = daemon->interfaces.link_count;

		interfaces_retire(&daemon->interfaces, previous, file);
		if (daemon->interfaces.link_count != attached)
			daemon_refresh(daemon);
	}
	config_free(result ? file : previous);
	return result;
}

int daemon_reload(struct daemon *daemon, struct error *err)
{
	struct config *file;
	int result;

	notify_reloading();
	result = daemon_load_file(daemon->options.config_path, &file, err);
	control_answer_questions(daemon->control);
	if (!result)
		result = switch_file(daemon, file, err);
	daemon->reloads++;
	daemon->reload_failures += result != 0;
	daemon->last_reload_failed = result != 0;
	if (result) {
		size_t length = strlen(err->text);

		snprintf(err->text + length, sizeof(err->text) - length,
			 "; running configuration kept");
		log_event(LOG_ERR, "%s", err->text);
	} else {
		log_event(LOG_NOTICE, "reloaded %s", daemon->options.config_path);
	}
	notify_ready();
	return result;
}
