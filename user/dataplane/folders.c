#include "dataplane/folders.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"

/* A process that has just been killed holds its locks until the kernel has freed its memory. */
enum {
	TRIES = 50,
	PAUSE_MICROSECONDS = 10000
};

static int lock(const char *path, int flags, const char *folder, const char *option,
		struct error *err)
{
	int fd = open(path, flags | O_CLOEXEC, 0600);

	if (fd < 0)
		return error_system(err, -errno, "cannot open %s", path);
	for (int try = 0; try < TRIES; try++) {
		if (!flock(fd, LOCK_EX | LOCK_NB))
			return fd;
		usleep(PAUSE_MICROSECONDS);
	}
	close(fd);
	return error_set(
		err, -EBUSY,
		"%s: a daemon is already running on this folder; stop it, or choose another %s",
		folder, option);
}

int folders_lock(const char *run_dir, const char *pin_dir, struct folder_locks *out,
		 struct error *err)
{
	int result = bpf_require_privilege(err);
	char path[PATH_MAX];

	*out = (struct folder_locks){ -1, -1 };
	if (result)
		return result;
	result = make_folders(run_dir, 0700);
	if (result)
		return error_system(err, result, "cannot create %s", run_dir);
	snprintf(path, sizeof(path), "%s/lock", run_dir);
	out->run = lock(path, O_RDWR | O_CREAT | O_NOFOLLOW, run_dir, "--run-dir", err);
	result = out->run < 0 ? out->run : bpf_prepare_pin_dir(pin_dir, err);
	if (!result)
		result = out->pin =
			lock(pin_dir, O_RDONLY | O_DIRECTORY, pin_dir, "--pin-dir", err);
	if (result >= 0)
		return 0;
	folders_unlock(out);
	return result;
}

void folders_unlock(struct folder_locks *locks)
{
	if (locks->pin >= 0)
		close(locks->pin);
	if (locks->run >= 0)
		close(locks->run);
	*locks = (struct folder_locks){ -1, -1 };
}
