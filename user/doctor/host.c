/* Whether this kernel and this process can run BPF programs at all. */
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>

#include "dataplane/bpf_support.h"
#include "dataplane/dataplane.h"
#include "doctor/checks.h"

enum {
	OLDEST_MAJOR = 6,
	OLDEST_MINOR = 1,
	TRIAL_FLOWS = 1024
};

static bool is_recent(const char *release)
{
	char *rest;
	long major = strtol(release, &rest, 10), minor = *rest ? strtol(rest + 1, NULL, 10) : 0;

	return major > OLDEST_MAJOR || (major == OLDEST_MAJOR && minor >= OLDEST_MINOR);
}

void doctor_check_kernel(struct doctor *doctor)
{
	struct findings *out = &doctor->findings;
	struct utsname system;
	struct error err;

	uname(&system);
	if (is_recent(system.release)) {
		finding(out, LEVEL_OK, "kernel", "", "Linux %s", system.release);
	} else {
		finding(out, LEVEL_ERROR, "kernel", "", "Linux %s is older than %d.%d",
			system.release, OLDEST_MAJOR, OLDEST_MINOR);
		finding_fix(out, "# install a newer kernel, and reboot");
	}
	doctor->privileged = !bpf_require_privilege(&err);
	if (doctor->privileged) {
		finding(out, LEVEL_OK, "privileges", "", "enough to load and attach BPF programs");
	} else {
		finding(out, LEVEL_ERROR, "privileges", "", "%s. Some checks are left out",
			err.text);
		finding_fix(out, "sudo ringlb doctor  # with the same options");
	}
}

static void check_bpffs(struct findings *out, const char *pin_dir)
{
	bool usual = !strncmp(pin_dir, USUAL_BPFFS "/", strlen(USUAL_BPFFS "/"));

	if (bpf_is_on_bpffs(pin_dir)) {
		finding(out, LEVEL_OK, "bpffs", pin_dir, "on a BPF file system");
	} else if (usual) {
		finding(out, LEVEL_WARNING, "bpffs", pin_dir,
			"no BPF file system is mounted; `run` mounts one only with CAP_SYS_ADMIN");
		finding_fix(out, "mount -t bpf bpf " USUAL_BPFFS);
	} else {
		finding(out, LEVEL_ERROR, "bpffs", pin_dir,
			"not on a BPF file system, so nothing can be pinned");
		finding_fix(out, "mount --mkdir -t bpf bpf %s", SHELL_WORD(pin_dir));
	}
}

/* The program is private, is attached nowhere, and is gone on return. */
static int try_program(struct error *err)
{
	struct dataplane *dataplane;
	struct config empty;
	int result = dataplane_open(&(struct dataplane_options){ 0 }, &dataplane, err);

	if (result)
		return result;
	config_init(&empty);
	empty.max_flows = TRIAL_FLOWS;
	result = dataplane_apply(dataplane, &(struct dataplane_desired){ .config = &empty }, err);
	dataplane_close(dataplane);
	return result;
}

void doctor_check_bpf(struct doctor *doctor)
{
	struct findings *out = &doctor->findings;
	struct error err;

	check_bpffs(out, doctor->pin_dir);
	if (read_setting("/proc/sys/net/core/bpf_jit_enable") == 0) {
		finding(out, LEVEL_WARNING, "jit", "", "BPF is interpreted, which is much slower");
		finding_fix(out, "sysctl -w net.core.bpf_jit_enable=1");
	}
	if (!doctor->privileged)
		return;
	if (try_program(&err)) {
		finding(out, LEVEL_ERROR, "program", "", "%s", err.text);
		finding_fix(out, "RINGLB_DEBUG=1 ringlb doctor  # shows the loader's messages");
	} else {
		finding(out, LEVEL_OK, "program", "", "the kernel accepts the XDP program");
	}
}
