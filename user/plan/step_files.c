/* Steps as files. They hold the hash key, so only their owner may read them. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "plan/steps.h"

static const char *step_name(size_t step, char name[NAME_MAX])
{
	snprintf(name, NAME_MAX, "step-%03zu.yaml", step + 1);
	return name;
}

/* Leaves no file behind on failure. */
static int write_file(int folder, const char *name, const char *text)
{
	int fd = openat(folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), status;

	if (fd < 0)
		return -errno;
	status = dprintf(fd, "%s", text) < 0 ? -errno : 0;
	if (close(fd) && !status)
		status = -errno;
	if (status)
		unlinkat(folder, name, 0);
	return status;
}

static int write_step(const struct steps *steps, size_t step, int folder, const char *path,
		      struct error *err)
{
	char name[NAME_MAX], *yaml;
	int status = steps_yaml(steps, step, &yaml, err);

	if (status)
		return status;
	status = write_file(folder, step_name(step, name), yaml);
	free(yaml);
	return status ? error_system(err, status, "cannot write %s/%s", path, name) : 0;
}

static int write_steps(const struct steps *steps, int folder, const char *path, struct error *err)
{
	char name[NAME_MAX];

	/* A leftover of a longer plan would be taken for this one's end. */
	for (size_t step = 0; step < STEPS_MAX; step++)
		if (!faccessat(folder, step_name(step, name), F_OK, 0))
			return error_set(
				err, -EEXIST,
				"%s/%s exists; remove the earlier steps, or name another folder",
				path, name);
	for (size_t step = 0; step < steps_count(steps); step++) {
		int status = write_step(steps, step, folder, path, err);

		if (!status)
			continue;
		while (step-- > 0)
			unlinkat(folder, step_name(step, name), 0);
		return status;
	}
	return 0;
}

int steps_write(const struct steps *steps, const char *folder, struct error *err)
{
	int fd, status;

	if (mkdir(folder, 0777) && errno != EEXIST)
		return error_system(err, -errno, "cannot create the folder %s", folder);
	fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return error_system(err, -errno, "cannot open the folder %s", folder);
	status = write_steps(steps, fd, folder, err);
	close(fd);
	return status;
}
