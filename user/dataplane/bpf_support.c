#include "dataplane/bpf_support.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

/* Before Linux 6.4 a log that does not fit loses its end, so the buffer is large. */
enum {
	LOG_SIZE = 64 << 20,
	LOG_TAIL = 700
};

int bpf_require_privilege(struct error *err)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct data[2] = { 0 };
	bool admin, bpf, perfmon, net_admin;
	uint64_t held;

	if (syscall(SYS_capget, &header, data))
		return error_system(err, -errno, "cannot read this process's capabilities");
	held = data[0].effective | (uint64_t)data[1].effective << 32;
	admin = held >> CAP_SYS_ADMIN & 1;
	bpf = admin || held >> CAP_BPF & 1;
	perfmon = admin || held >> CAP_PERFMON & 1;
	net_admin = held >> CAP_NET_ADMIN & 1;
	if (bpf && perfmon && net_admin)
		return 0;
	return error_set(err, -EPERM, "missing privilege:%s%s%s; run as root, or grant these",
			 bpf ? "" : " CAP_BPF", perfmon ? "" : " CAP_PERFMON",
			 net_admin ? "" : " CAP_NET_ADMIN");
}

int make_folders(const char *path, mode_t mode)
{
	char partial[PATH_MAX];

	if (snprintf(partial, sizeof(partial), "%s", path) >= (int)sizeof(partial))
		return -ENAMETOOLONG;
	for (char *slash = strchr(partial + !!*partial, '/'); slash;
	     slash = strchr(slash + 1, '/')) {
		*slash = '\0';
		mkdir(partial, 0755);
		*slash = '/';
	}
	return mkdir(path, mode) && errno != EEXIST ? -errno : 0;
}

bool bpf_is_on_bpffs(const char *path)
{
	char nearest[PATH_MAX], *slash;
	struct statfs system;

	snprintf(nearest, sizeof(nearest), "%s%s", *path == '/' ? "" : "./", path);
	while (statfs(nearest, &system)) {
		slash = strrchr(nearest, '/');
		if (!slash)
			return false;
		*slash = '\0';
	}
	return system.f_type == BPF_FS_MAGIC;
}

int bpf_prepare_pin_dir(const char *pin_dir, struct error *err)
{
	bool usual = !strncmp(pin_dir, USUAL_BPFFS "/", strlen(USUAL_BPFFS "/"));
	int result;

	if (usual && !bpf_is_on_bpffs(pin_dir))
		mount("bpf", USUAL_BPFFS, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700");
	if (!bpf_is_on_bpffs(pin_dir))
		return error_set(err, -ENOTSUP,
				 "%s: not on a BPF file system (bpffs); run `mount -t bpf bpf %s`, "
				 "or choose another --pin-dir",
				 pin_dir, usual ? USUAL_BPFFS : pin_dir);
	result = make_folders(pin_dir, 0700);
	return result ? error_system(err, result, "cannot create %s", pin_dir) : 0;
}

static int print_if_debugging(enum libbpf_print_level level, const char *format, va_list args)
{
	return level != LIBBPF_DEBUG && getenv("RINGLB_DEBUG") ? vfprintf(stderr, format, args) : 0;
}

void bpf_quieten(void)
{
	libbpf_set_print(print_if_debugging);
}

static const char *last_lines(const char *log)
{
	size_t length = strlen(log);
	const char *line;

	if (length <= LOG_TAIL)
		return log;
	line = strchr(log + length - LOG_TAIL, '\n');
	return line ? line + 1 : log + length - LOG_TAIL;
}

int bpf_load_explained(struct bpf_object *object, struct error *err)
{
	char *log = calloc(1, LOG_SIZE); /* untouched, and so free, unless a load fails */
	struct bpf_program *program;
	int result;

	bpf_object__for_each_program(program, object)
		bpf_program__set_log_buf(program, log, log ? LOG_SIZE : 0);
	result = bpf_object__load(object);
	if (result && log && *log)
		error_set(err, result,
			  "the kernel refused the BPF program (%s); Linux 6.1 or later is needed. "
			  "The verifier's log ends:\n%s",
			  strerror(-result), last_lines(log));
	else if (result == -EPERM)
		error_set(err, result,
			  "cannot load the BPF program: not permitted; it takes root, or CAP_BPF, "
			  "CAP_PERFMON and CAP_NET_ADMIN, outside any user namespace");
	else if (result)
		error_system(err, result,
			     "cannot load the BPF program (RINGLB_DEBUG=1 tells more)");
	free(log);
	return result;
}

int bpf_pin_replacing(int fd, const char *pin_dir, const char *name, struct error *err)
{
	char path[PATH_MAX], fresh[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", pin_dir, name);
	snprintf(fresh, sizeof(fresh), "%s/pinning", pin_dir);
	unlink(fresh);
	if (bpf_obj_pin(fd, fresh) || rename(fresh, path))
		return error_system(err, -errno, "cannot pin %s", path);
	return 0;
}

int bpf_pin_open(const char *pin_dir, const char *name)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", pin_dir, name);
	return bpf_obj_get(path);
}

bool bpf_pin_exists(const char *pin_dir, const char *name)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", pin_dir, name);
	return !access(path, F_OK) || (errno != ENOENT && errno != ENOTDIR);
}

void bpf_pin_remove(const char *pin_dir, const char *name)
{
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", pin_dir, name);
	unlink(path);
}
