/* Puts back what the daemon keeps in the run and pin folders, whoever removes it. */
#include <string.h>

#include "daemon/state.h"
#include "lib/log.h"
#include "lib/state_file.h"

struct folders {
	struct error trouble; /* empty, or why the last mending failed */
};

static int mend_run_folder(struct daemon *daemon, struct error *err)
{
	int result = folders_mend_run(daemon->options.run_dir, &daemon->locks, err);

	if (result)
		return result;
	state_files_mend();
	return control_mend(daemon->control, err);
}

static int mend_pin_folder(struct daemon *daemon, struct error *err)
{
	int result = folders_mend_pin(daemon->options.pin_dir, &daemon->locks, err)
			     ?: dataplane_restore_pins(daemon->dataplane, err);

	if (result > 0)
		log_event(LOG_WARNING, "pins were removed from %s, and are put back",
			  daemon->options.pin_dir);
	return result < 0 ? result : 0;
}

void daemon_mend_folders(struct daemon *daemon)
{
	struct error left_to_the_next_tick;

	mend_pin_folder(daemon, &left_to_the_next_tick);
	interfaces_tick(&daemon->interfaces);
	folders_mend_run(daemon->options.run_dir, &daemon->locks, &left_to_the_next_tick);
}

static bool tick(struct daemon *daemon, void *self)
{
	struct folders *folders = self;
	struct error err;
	int pins, files;

	if (!daemon_second_has_passed(daemon))
		return false;
	pins = mend_pin_folder(daemon, &err);
	files = mend_run_folder(daemon, pins ? &(struct error){ 0 } : &err);
	if (!pins && !files)
		*err.text = '\0';
	else if (strcmp(err.text, folders->trouble.text))
		log_event(LOG_ERR, "%s", err.text);
	folders->trouble = err;
	return false;
}

static void warn(void *snapshot, const char *text)
{
	snapshot_warn(snapshot, "%s", text);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct folders *folders = self;

	(void)daemon;
	if (*folders->trouble.text)
		warn(snapshot, folders->trouble.text);
	state_files_report(warn, snapshot);
}

static void stop(struct daemon *daemon, void *self)
{
	(void)daemon, (void)self;
	state_files_release();
}

const struct part part_folders = {
	.size = sizeof(struct folders),
	.tick = tick,
	.report = report,
	.stop = stop,
};
