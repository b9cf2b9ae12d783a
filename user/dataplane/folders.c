#include "dataplane/folders.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"

/* A process that has just been killed holds its locks until the kernel has freed its memory. */
enum {
	TRIES = 50,
	PAUSE_MICROSECONDS = 10000
};

static bool is_held(int fd, const char *path)
{
	struct stat held, named;

	return fd >= 0 && !fstat(fd, &held) && !stat(path, &named) && held.st_dev == named.st_dev &&
	       held.st_ino == named.st_ino;
}

/* Puts the lock in place of `held`. */
static int lock(const char *path, int flags, int tries, int *held)
{
	int fd = open(path, flags | O_CLOEXEC, 0600);

	if (fd < 0)
		return -errno;
	while (flock(fd, LOCK_EX | LOCK_NB)) {
		if (!--tries) {
			close(fd);
			return -EBUSY;
		}
		usleep(PAUSE_MICROSECONDS);
	}
	if (*held >= 0)
		close(*held);
	*held = fd;
	return 0;
}

static int explain(int result, const char *folder, const char *option, struct error *err)
{
	if (result != -EBUSY)
		return result ? error_system(err, result, "cannot lock %s", folder) : 0;
	return error_set(
		err, -EBUSY,
		"%s: a daemon is already running on this folder; stop it, or choose another %s",
		folder, option);
}

static int hold_run(const char *run_dir, int tries, int *held, struct error *err)
{
	char path[PATH_MAX];
	int result;

	snprintf(path, sizeof(path), "%s/lock", run_dir);
	if (is_held(*held, path))
		return 0;
	result = make_folders(run_dir, 0700);
	if (result)
		return error_system(err, result, "cannot create %s", run_dir);
	return explain(lock(path, O_RDWR | O_CREAT | O_NOFOLLOW, tries, held), run_dir, "--run-dir",
		       err);
}

static int hold_pin(const char *pin_dir, int tries, int *held, struct error *err)
{
	if (is_held(*held, pin_dir))
		return 0;
	return bpf_prepare_pin_dir(pin_dir, err)
		       ?: explain(lock(pin_dir, O_RDONLY | O_DIRECTORY, tries, held), pin_dir,
				  "--pin-dir", err);
}

int folders_lock_run(const char *run_dir, struct folder_locks *locks, struct error *err)
{
	return bpf_require_privilege(err) ?: hold_run(run_dir, TRIES, &locks->run, err);
}

int folders_lock_pin(const char *pin_dir, struct folder_locks *locks, struct error *err)
{
	return hold_pin(pin_dir, TRIES, &locks->pin, err);
}

int folders_lock(const char *run_dir, const char *pin_dir, struct folder_locks *out,
		 struct error *err)
{
	int result;

	*out = (struct folder_locks){ -1, -1 };
	result = folders_lock_run(run_dir, out, err) ?: folders_lock_pin(pin_dir, out, err);
	if (result)
		folders_unlock(out);
	return result;
}

int folders_mend_run(const char *run_dir, struct folder_locks *locks, struct error *err)
{
	return hold_run(run_dir, 1, &locks->run, err);
}

int folders_mend_pin(const char *pin_dir, struct folder_locks *locks, struct error *err)
{
	return hold_pin(pin_dir, 1, &locks->pin, err);
}

void folders_unlock(struct folder_locks *locks)
{
	if (locks->pin >= 0)
		close(locks->pin);
	if (locks->run >= 0)
		close(locks->run);
	*locks = (struct folder_locks){ -1, -1 };
}
