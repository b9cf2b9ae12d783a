#include "lib/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "lib/log.h"

struct kept_file {
	struct kept_file *next;
	const struct state_file *file;
	char path[PATH_MAX];
	char *text;          /* NULL: there should be no file */
	struct stat written; /* as we left it */
	int failure;         /* of the last write */
};

static struct kept_file *kept_files;

int state_file_load(const char *run_dir, const char *name, int version, json_t **out,
		    struct error *err)
{
	char path[PATH_MAX];
	json_int_t found;
	json_t *state;
	FILE *file;

	*out = NULL;
	snprintf(path, sizeof(path), "%s/%s", run_dir, name);
	file = fopen(path, "re");
	if (!file)
		return errno == ENOENT ? 0 : error_system(err, -errno, "%s: cannot read", path);
	state = json_loadf(file, 0, NULL);
	fclose(file);
	found = json_integer_value(json_object_get(state, "version"));
	if (found != version) {
		json_decref(state);
		return error_set(err, found > 0 ? -EINVAL : -EBADMSG,
				 "%s: damaged, or written by a later release; remove the file",
				 path);
	}
	*out = state;
	return 0;
}

static char *stamp(json_t *state, int version)
{
	json_t *stamped = json_pack("{s:i}", "version", version);
	char *text = json_object_update_missing(stamped, state) ? NULL
								: json_dumps(stamped, JSON_COMPACT);

	json_decref(stamped);
	return text;
}

static int write_text(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
	ssize_t count = 0;
	int result;

	if (fd < 0)
		return -errno;
	for (size_t left = strlen(text); left && count >= 0; left -= count, text += count)
		count = write(fd, text, left);
	result = count < 0 ? -errno : 0;
	return close(fd) && !result ? -errno : result;
}

static int replace(const char *path, const char *text)
{
	char draft[PATH_MAX + 8];
	int result;

	snprintf(draft, sizeof(draft), "%s.new", path);
	result = write_text(draft, text);
	if (!result && rename(draft, path))
		result = -errno;
	if (result)
		unlink(draft);
	return result;
}

static struct kept_file *find_kept(const struct state_file *file, const char *run_dir)
{
	struct kept_file *kept;
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", run_dir, file->name);
	for (kept = kept_files; kept; kept = kept->next)
		if (!strcmp(kept->path, path))
			return kept;
	kept = calloc(1, sizeof(*kept));
	if (!kept)
		return NULL;
	memcpy(kept->path, path, strlen(path) + 1);
	kept->file = file;
	kept->next = kept_files;
	kept_files = kept;
	return kept;
}

static int explain_unwritten(const struct kept_file *kept, struct error *err)
{
	return error_set(
		err, kept->failure,
		"%s: cannot write: %s; %s are in force, but a restart would lose the latest; "
		"the daemon keeps trying",
		kept->path, strerror(-kept->failure), kept->file->contents);
}

static void explain_damage(const struct kept_file *kept, struct error *err)
{
	error_set(
		err, -EBADMSG,
		"%s was damaged, so %s are lost; see what is left of them in %s.damaged, and then "
		"remove that file",
		kept->path, kept->file->contents, kept->path);
}

static int write_kept(struct kept_file *kept, struct error *err)
{
	int before = kept->failure;

	kept->failure = kept->text ? replace(kept->path, kept->text) : 0;
	if (!kept->text || (kept->failure && kept->file->perishable))
		unlink(kept->path);
	if (!kept->failure) {
		stat(kept->path, &kept->written);
		if (before)
			log_event(LOG_NOTICE, "%s is written now", kept->path);
		return 0;
	}
	explain_unwritten(kept, err);
	if (!before)
		log_event(LOG_WARNING, "%s", err->text);
	return kept->failure;
}

static void set_aside(const struct kept_file *kept)
{
	char aside[PATH_MAX + 8];
	struct error loss;

	snprintf(aside, sizeof(aside), "%s.damaged", kept->path);
	rename(kept->path, aside);
	explain_damage(kept, &loss);
	log_event(LOG_WARNING, "%s", loss.text);
}

int state_file_adopt(const struct state_file *file, const char *run_dir, json_t **out,
		     struct error *err)
{
	struct kept_file *kept = find_kept(file, run_dir);
	int result;

	*out = NULL;
	if (!kept)
		return error_system(err, -ENOMEM, "cannot read %s", file->contents);
	result = state_file_load(run_dir, file->name, file->version, out, err);
	if (result == -EBADMSG || (*out && file->is_sound && !file->is_sound(*out))) {
		json_decref(*out);
		*out = NULL;
		set_aside(kept);
		result = 0;
	}
	free(kept->text);
	kept->text = *out ? stamp(*out, file->version) : NULL;
	stat(kept->path, &kept->written);
	return result;
}

int state_file_keep(const struct state_file *file, const char *run_dir, json_t *state,
		    struct error *err)
{
	struct kept_file *kept = find_kept(file, run_dir);
	char *text = kept && state ? stamp(state, file->version) : NULL;

	if (!kept || (state && !text))
		return error_system(err, -ENOMEM, "cannot store %s", file->contents);
	free(kept->text);
	kept->text = text;
	return write_kept(kept, err);
}

static bool is_as_written(const struct kept_file *kept)
{
	const struct stat *was = &kept->written;
	struct stat now;

	return !stat(kept->path, &now) && now.st_ino == was->st_ino &&
	       now.st_size == was->st_size && now.st_mtim.tv_sec == was->st_mtim.tv_sec &&
	       now.st_mtim.tv_nsec == was->st_mtim.tv_nsec;
}

void state_files_mend(void)
{
	struct error logged;

	for (struct kept_file *kept = kept_files; kept; kept = kept->next) {
		if (kept->failure)
			write_kept(kept, &logged);
		else if (kept->text && !is_as_written(kept) && !write_kept(kept, &logged))
			log_event(LOG_WARNING, "%s was removed or changed, and is put back",
				  kept->path);
	}
}

void state_files_report(void (*tell)(void *context, const char *text), void *context)
{
	char aside[PATH_MAX + 8];
	struct error trouble;

	for (const struct kept_file *kept = kept_files; kept; kept = kept->next) {
		if (kept->failure) {
			explain_unwritten(kept, &trouble);
			tell(context, trouble.text);
		}
		snprintf(aside, sizeof(aside), "%s.damaged", kept->path);
		if (!access(aside, F_OK)) {
			explain_damage(kept, &trouble);
			tell(context, trouble.text);
		}
	}
}

void state_files_release(void)
{
	struct error logged;

	while (kept_files) {
		struct kept_file *kept = kept_files;

		if (kept->failure || (kept->text && access(kept->path, F_OK)))
			write_kept(kept, &logged);
		kept_files = kept->next;
		free(kept->text);
		free(kept);
	}
}
