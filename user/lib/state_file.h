/* JSON objects in the run folder. Each carries a "version", and is replaced in one step, so a kill
 * at any moment leaves the old file or the new one.
 *
 * A daemon *keeps* its files: it remembers what each should hold, and state_files_mend() writes
 * those again that could not be written, or that somebody has since removed or changed. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

#include "lib/error.h"

/* Sets `out` to NULL where there is no such file. Fails with -EBADMSG for a damaged file, and with
 * -EINVAL for one of another version. */
int state_file_load(const char *run_dir, const char *name, int version, json_t **out,
		    struct error *err);

struct state_file {
	const char *name;
	int version;
	const char *contents;            /* for messages, in the plural: "the runtime changes" */
	bool (*is_sound)(json_t *state); /* optional */
	/* Losing it is better than reading an old one, so a write that fails removes the file. */
	bool perishable;
};

/* Loads a file and keeps it. A damaged one is renamed to NAME.damaged, and counts as missing. */
int state_file_adopt(const struct state_file *file, const char *run_dir, json_t **out,
		     struct error *err);
/* Saves and keeps `state`, which it borrows. NULL removes the file. A failure is logged and tried
 * again; `err` then says what is at stake. */
int state_file_keep(const struct state_file *file, const char *run_dir, json_t *state,
		    struct error *err);

/* Costs a stat() for each file that is in order. */
void state_files_mend(void);
/* Calls `tell` with a sentence for each file that is unwritten or was set aside. */
void state_files_report(void (*tell)(void *context, const char *text), void *context);
/* Tries the unwritten files once more, and forgets all. */
void state_files_release(void);
