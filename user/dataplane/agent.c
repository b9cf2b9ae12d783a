/* The agent's tc filter. Its priority and handle are how later commands, also of later releases,
 * find it: they never change. Linux 6.1 has no BPF link for tc. */
#include "dataplane/agent.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netpacket/packet.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "dataplane/agent_program.h"
#include "dataplane/bpf_support.h"

/* Early, but clear of 1, which other tools take for filters of other kinds. */
enum {
	FILTER_PRIORITY = 7
};

struct filter {
	const char *interface;
	struct bpf_tc_hook hook;
	struct bpf_tc_opts place;
	uint32_t prog_id; /* 0: there is none yet */
};

/* Slashes that are doubled or trail make no difference. */
static uint32_t handle_of(const char *pin_dir)
{
	uint32_t hash = 0;

	for (size_t length; *(pin_dir += strspn(pin_dir, "/")); pin_dir += length) {
		length = strcspn(pin_dir, "/");
		hash = XXH32(pin_dir, length, hash);
	}
	return hash | 1;
}

static int filter_find(const char *pin_dir, const char *interface, struct filter *out,
		       struct error *err)
{
	struct bpf_tc_opts found;

	*out = (struct filter){
		.interface = interface,
		.hook = { .sz = sizeof(out->hook),
			  .ifindex = if_nametoindex(interface),
			  .attach_point = BPF_TC_INGRESS },
		.place = { .sz = sizeof(out->place),
			   .handle = handle_of(pin_dir),
			   .priority = FILTER_PRIORITY },
	};
	if (!out->hook.ifindex)
		return error_set(err, -ENODEV, "%s: no such interface; `ip link` lists them",
				 interface);
	bpf_quieten();
	found = out->place;
	if (!bpf_tc_query(&out->hook, &found))
		out->prog_id = found.prog_id;
	return bpf_require_privilege(err);
}

static int filter_find_attached(const char *pin_dir, const char *interface, struct filter *out,
				struct error *err)
{
	int result = filter_find(pin_dir, interface, out, err);

	if (result || out->prog_id)
		return result;
	return error_set(
		err, -ENOENT,
		"%s: no agent is attached with this --pin-dir; `ringlb agent status` lists "
		"those that are",
		interface);
}

static int filter_open_program(const struct filter *filter, struct error *err)
{
	int fd = bpf_prog_get_fd_by_id(filter->prog_id);

	if (fd == -EPERM)
		return error_set(err, fd,
				 "%s: missing privilege to read the attached agent: CAP_SYS_ADMIN; "
				 "run as root",
				 filter->interface);
	return fd >= 0 ? fd : error_system(err, fd, "%s: cannot open the agent", filter->interface);
}

static int filter_set_program(struct filter *filter, int program, struct error *err)
{
	int result = bpf_tc_hook_create(&filter->hook);
	struct bpf_tc_opts options = filter->place;

	if (result && result != -EEXIST)
		return error_system(err, result,
				    "%s: cannot add the clsact qdisc (kernel module sch_ingress)",
				    filter->interface);
	options.prog_fd = program;
	options.flags = BPF_TC_F_REPLACE;
	result = bpf_tc_attach(&filter->hook, &options);
	if (result == -EINVAL)
		return error_set(err, result,
				 "%s: cannot attach: a filter of another kind has priority %d; see "
				 "`tc filter show dev %s ingress`, and move it",
				 filter->interface, FILTER_PRIORITY, filter->interface);
	if (result)
		return error_system(err, result,
				    "%s: cannot add the filter (kernel module cls_bpf)",
				    filter->interface);
	return 0;
}

static bool lacks_ethernet_header(int ifindex)
{
	struct ifaddrs *all;
	bool lacks = true;

	if (getifaddrs(&all))
		return false;
	for (const struct ifaddrs *one = all; one; one = one->ifa_next) {
		const struct sockaddr_ll *link = (const struct sockaddr_ll *)one->ifa_addr;

		if (link && link->sll_family == AF_PACKET && link->sll_ifindex == ifindex)
			lacks = link->sll_hatype != ARPHRD_ETHER &&
				link->sll_hatype != ARPHRD_LOOPBACK;
	}
	freeifaddrs(all);
	return lacks;
}

/* Loads the program that takes over from the filter's present one, if any. */
static int load_successor(const struct filter *filter, const struct agent_config *config,
			  struct error *err)
{
	int previous, program;

	if (!filter->prog_id)
		return agent_program_load(config, -1, err);
	previous = filter_open_program(filter, err);
	if (previous < 0)
		return previous;
	program = agent_program_load(config, previous, err);
	close(previous);
	return program;
}

int agent_attach(const char *pin_dir, const char *interface, const struct agent_config *config,
		 struct error *err)
{
	struct filter filter;
	int program, result = filter_find(pin_dir, interface, &filter, err);

	if (result)
		return result;
	if (lacks_ethernet_header(filter.hook.ifindex))
		return error_set(err, -EINVAL,
				 "%s: cannot attach: not an Ethernet interface; the kernel's own "
				 "tunnel receivers work on any",
				 interface);
	program = load_successor(&filter, config, err);
	if (program < 0)
		return program;
	result = filter_set_program(&filter, program, err);
	close(program);
	return result;
}

/* The qdisc stays, since others may have filters on it. */
int agent_detach(const char *pin_dir, const char *interface, struct error *err)
{
	struct filter filter;
	int result = filter_find_attached(pin_dir, interface, &filter, err);

	if (result)
		return result;
	result = bpf_tc_detach(&filter.hook, &filter.place);
	return result ? error_system(err, result, "%s: cannot detach the agent", interface) : 0;
}

int agent_inspect(const char *pin_dir, const char *interface, struct agent_report *out,
		  struct error *err)
{
	struct filter filter;
	int program, result = filter_find_attached(pin_dir, interface, &filter, err);

	if (result)
		return result;
	program = filter_open_program(&filter, err);
	if (program < 0)
		return program;
	result = agent_program_read(program, out, err);
	out->prog_id = filter.prog_id;
	close(program);
	return result;
}
