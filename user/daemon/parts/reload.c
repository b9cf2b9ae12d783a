/* Reads the file again. All that can fail comes first and can be undone, so a rejected file
 * changes nothing. */
#include <stdio.h>
#include <string.h>

#include "daemon/metrics/exposition.h"
#include "daemon/notify.h"
#include "daemon/state.h"
#include "lib/log.h"

struct reloads {
	uint64_t count, failures;
	bool last_failed;
};

int daemon_load_file(const char *path, struct config **out, struct error *err)
{
	return config_load_checked(path, service_ring_check, out, err);
}

/* Takes over `file`. */
static int switch_file(struct daemon *daemon, struct config *file, struct error *err)
{
	const struct interfaces before = daemon->interfaces;
	struct config *previous = daemon->file;
	int result = parts_reconfigure(daemon, file, err);

	daemon->file = file;
	if (!result)
		result = interfaces_extend(&daemon->interfaces, previous, file,
					   dataplane_program_fd(daemon->dataplane), err);
	if (!result)
		result = daemon_switch_fleet(daemon, err);
	if (result) {
		daemon->file = previous;
		interfaces_restore(&daemon->interfaces, &before,
				   dataplane_program_fd(daemon->dataplane));
		parts_revert(daemon, previous);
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
	struct reloads *reloads = PART_SELF(daemon, reload);
	struct config *file;
	int result;

	notify_reloading();
	result = daemon_load_file(daemon->options.config_path, &file, err);
	control_answer_questions(daemon->control);
	if (!result)
		result = switch_file(daemon, file, err);
	reloads->count++;
	reloads->failures += result != 0;
	reloads->last_failed = result != 0;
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

int request_reload(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	(void)request, (void)reply;
	return daemon_reload(daemon, err);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct reloads *reloads = self;
	struct evbuffer *out = snapshot->metrics;

	(void)daemon;
	metric_single(out, "reloads_total", "Reloads, failed ones included.", reloads->count);
	metric_single(out, "reload_failures_total", "Reloads that were refused.",
		      reloads->failures);
	metric_single(out, "last_reload_successful", "0 while the file is not what is in force.",
		      !reloads->last_failed);
}

const struct part part_reload = { .size = sizeof(struct reloads), .report = report };
