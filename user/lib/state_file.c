#include "lib/state_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

int state_file_load(const char *run_dir, const char *name, int version, json_t **out,
		    struct error *err)
{
	char path[PATH_MAX];
	json_t *state;
	FILE *file;

	*out = NULL;
	snprintf(path, sizeof(path), "%s/%s", run_dir, name);
	file = fopen(path, "re");
	if (!file)
		return errno == ENOENT ? 0 : error_system(err, -errno, "%s: cannot read", path);
	state = json_loadf(file, 0, NULL);
	fclose(file);
	if (json_integer_value(json_object_get(state, "version")) != version) {
		json_decref(state);
		return error_set(err, -EINVAL,
				 "%s: damaged, or written by a later release; remove the file",
				 path);
	}
	*out = state;
	return 0;
}

static int write_json(const char *path, const json_t *value)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
	FILE *file = fd < 0 ? NULL : fdopen(fd, "w");
	int result;

	if (!file) {
		result = -errno;
		if (fd >= 0)
			close(fd);
		return result;
	}
	errno = EIO;
	result = json_dumpf(value, file, JSON_COMPACT) ? -errno : 0;
	return fclose(file) ? -errno : result;
}

int state_file_save(const char *run_dir, const char *name, int version, json_t *state,
		    struct error *err)
{
	json_t *stamped = json_pack("{s:i}", "version", version);
	char path[PATH_MAX], draft[PATH_MAX + 8];
	int result;

	snprintf(path, sizeof(path), "%s/%s", run_dir, name);
	snprintf(draft, sizeof(draft), "%s.new", path);
	result = json_object_update_missing(stamped, state) ? -ENOMEM : write_json(draft, stamped);
	json_decref(stamped);
	if (!result && rename(draft, path))
		result = -errno;
	if (!result)
		return 0;
	unlink(draft);
	return error_system(err, result, "%s: cannot write", path);
}
