/* Reads the file again. All that can fail comes first and can be undone, so a rejected file
 * changes nothing. */
#include <stdio.h>
#include <string.h>

#include "daemon/differences.h"
#include "daemon/metrics/exposition.h"
#include "daemon/notify.h"
#include "daemon/state.h"
#include "lib/json_field.h"
#include "lib/log.h"

enum {
	MOST_OVERRIDES_LOGGED = 20
};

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
	struct config *previous = daemon->file;
	int result = parts_reconfigure(daemon, file, err);

	daemon->file = file;
	if (!result)
		result = interfaces_prepare(&daemon->interfaces, previous, file, err);
	if (!result)
		result = daemon_switch_fleet(daemon, err);
	if (result) {
		daemon->file = previous;
		interfaces_undo(&daemon->interfaces);
		parts_revert(daemon, previous);
	} else {
		size_t attached = daemon->interfaces.link_count;

		interfaces_commit(&daemon->interfaces, previous, file);
		if (daemon->interfaces.link_count != attached)
			daemon_refresh(daemon);
	}
	config_free(result ? file : previous);
	return result;
}

static void log_overrides(const json_t *notes)
{
	const json_t *note;
	size_t i;

	json_array_foreach(notes, i, note)
		if (i < MOST_OVERRIDES_LOGGED)
			log_event(LOG_NOTICE,
				  "service %s: backend %s stays as changed at run time: %s",
				  json_field_text(note, "service"),
				  json_field_text(note, "backend"),
				  json_field_text(note, "effect"));
}

static void tell_changes(const struct daemon *daemon, const struct config *before,
			 struct control_reply *reply)
{
	json_t *changes = differences_between(before, daemon->config), *line;
	size_t i;

	json_array_foreach(changes, i, line)
		log_event(LOG_NOTICE, "%s", json_string_value(line));
	log_overrides(daemon->override_notes);
	log_event(LOG_NOTICE, "reloaded %s", daemon->options.config_path);
	if (reply) {
		control_set(reply, "changes", json_incref(changes));
		control_set(reply, "overrides", json_incref(daemon->override_notes));
	}
	json_decref(changes);
}

static int load_and_switch(struct daemon *daemon, struct control_reply *reply, struct error *err)
{
	struct config *file, *before = NULL;
	int result = daemon_load_file(daemon->options.config_path, &file, err);

	if (result)
		return result;
	control_answer_questions(daemon->control);
	daemon->replaced = &before;
	result = switch_file(daemon, file, err);
	daemon->replaced = NULL;
	if (!result)
		tell_changes(daemon, before, reply);
	config_free(before);
	return result;
}

int daemon_reload(struct daemon *daemon, struct control_reply *reply, struct error *err)
{
	struct reloads *reloads = PART_SELF(daemon, reload);
	int result;

	notify_reloading();
	daemon_mend_folders(daemon);
	result = load_and_switch(daemon, reply, err);
	reloads->count++;
	reloads->failures += result != 0;
	reloads->last_failed = result != 0;
	if (result) {
		size_t length = strlen(err->text);

		snprintf(err->text + length, sizeof(err->text) - length,
			 "; running configuration kept");
		log_event(LOG_ERR, "%s", err->text);
	}
	notify_ready();
	return result;
}

int request_reload(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	(void)request;
	return daemon_reload(daemon, reply, err);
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
	if (reloads->last_failed)
		snapshot_warn(snapshot, "the last reload was refused, so the file is not what is "
					"in force; `ringlb reload` says why");
}

const struct part part_reload = { .size = sizeof(struct reloads), .report = report };
