/* What a restart depends on: the files of the run folder, and the pins. */
#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "dataplane/links.h"
#include "doctor/checks.h"
#include "lib/json_field.h"

static bool ends_with(const char *text, const char *end)
{
	return strlen(text) >= strlen(end) && !strcmp(text + strlen(text) - strlen(end), end);
}

static void check_file(struct doctor *doctor, const char *path)
{
	struct findings *out = &doctor->findings;
	json_t *state;

	if (ends_with(path, ".json.damaged")) {
		finding(out, LEVEL_WARNING, "files", path,
			"was damaged and has been set aside; what it held is not in force");
		finding_fix(out, "rm %s  # after reading what is left of it", SHELL_WORD(path));
		return;
	}
	if (!ends_with(path, ".json") || access(path, R_OK))
		return;
	state = json_load_file(path, 0, NULL);
	if (json_field_number(state, "version") <= 0) {
		finding(out, LEVEL_WARNING, "files", path, "is damaged; %s",
			doctor->status ? "the daemon writes it again if it can"
				       : "the next start goes on without what it held");
		finding_fix(out, "rm %s  # after reading what is left of it", SHELL_WORD(path));
	}
	json_decref(state);
}

static int is_visible(const struct dirent *entry)
{
	return *entry->d_name != '.';
}

static void check_run_folder(struct doctor *doctor)
{
	struct dirent **entries;
	int count = scandir(doctor->run_dir, &entries, is_visible, alphasort);
	struct statvfs space;
	char path[PATH_MAX];

	if (count < 0)
		return;
	for (int i = 0; i < count; i++) {
		snprintf(path, sizeof(path), "%s/%s", doctor->run_dir, entries[i]->d_name);
		check_file(doctor, path);
		free(entries[i]);
	}
	free(entries);
	if (statvfs(doctor->run_dir, &space) ||
	    !((space.f_blocks && !space.f_bfree) || (space.f_files && !space.f_ffree)))
		return;
	finding(&doctor->findings, LEVEL_WARNING, "files", doctor->run_dir,
		"its file system is full, so a restart would lose the latest runtime changes and "
		"verdicts");
	finding_fix(&doctor->findings, "df %s  # and make room", SHELL_WORD(doctor->run_dir));
}

static bool is_pinned(const struct doctor *doctor, const char *name)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", doctor->pin_dir, name);
	return !access(path, F_OK) || errno != ENOENT;
}

/* A link keeps its program and the maps alive, but the next daemon finds those only by their pins.
 */
static void check_pins(struct doctor *doctor)
{
	static const char *const needed[] = { "arena", "flows", "counters" };
	struct link_info links[CONFIG_MAX_INTERFACES];

	if (!links_list(doctor->pin_dir, links))
		return;
	for (size_t i = 0; i < sizeof(needed) / sizeof(*needed); i++) {
		if (is_pinned(doctor, needed[i]))
			continue;
		finding(&doctor->findings, LEVEL_WARNING, "pins", doctor->pin_dir,
			"`%s` is missing: forwarding goes on, but %s", needed[i],
			doctor->status
				? "a restart would lose it, unless the daemon can put it back"
				: "the next daemon starts without it");
		finding_fix(&doctor->findings,
			    doctor->status ? "journalctl -u ringlb -p warning  # says why it cannot"
					   : "systemctl start ringlb  # at a quiet time, if a "
					     "drain is under way");
	}
}

void doctor_check_stored(struct doctor *doctor)
{
	size_t before = findings_faults(&doctor->findings);

	if (!doctor->privileged)
		return;
	check_run_folder(doctor);
	check_pins(doctor);
	if (doctor->status && findings_faults(&doctor->findings) == before)
		finding(&doctor->findings, LEVEL_OK, "files", doctor->run_dir, "none is damaged");
}
