#include "dataplane/links.h"

#include <bpf/bpf.h>
#include <dirent.h>
#include <errno.h>
#include <linux/if_link.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"

#define PIN_PREFIX "link_"

struct pin_name {
	char text[32];
};

static struct pin_name pin_name(uint32_t ifindex)
{
	struct pin_name name;

	snprintf(name.text, sizeof(name.text), PIN_PREFIX "%u", ifindex);
	return name;
}

static struct bpf_xdp_query_opts query(uint32_t ifindex)
{
	struct bpf_xdp_query_opts attached = { .sz = sizeof(attached) };

	bpf_xdp_query(ifindex, 0, &attached);
	return attached;
}

/* Our link on the interface, or a negative errno. */
static int link_open(const char *pin_dir, uint32_t ifindex, struct link_info *out)
{
	int fd = bpf_pin_open(pin_dir, pin_name(ifindex).text);
	struct bpf_link_info info = { 0 };
	uint32_t size = sizeof(info);

	if (fd < 0)
		return fd;
	if (bpf_obj_get_info_by_fd(fd, &info, &size) || !info.xdp.ifindex) {
		close(fd);
		return -ENOENT;
	}
	*out = (struct link_info){ .ifindex = ifindex, .prog_id = info.prog_id };
	out->mode = query(ifindex).skb_prog_id ? XDP_MODE_GENERIC : XDP_MODE_NATIVE;
	if (!if_indextoname(ifindex, out->name))
		snprintf(out->name, sizeof(out->name), "#%u", ifindex);
	return fd;
}

static struct ifreq ask_interface(const char *name, unsigned long request)
{
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	struct ifreq answer = { 0 };

	snprintf(answer.ifr_name, sizeof(answer.ifr_name), "%s", name);
	if (fd >= 0) {
		ioctl(fd, request, &answer);
		close(fd);
	}
	return answer;
}

/* A link gets no message from the driver, only an errno. */
static int explain_native(const char *name, int code, const char *lead, struct error *err)
{
	int mtu = ask_interface(name, SIOCGIFMTU).ifr_mtu;

	if (code == -EOPNOTSUPP)
		return error_set(
			err, code,
			"%s: %s: its driver has no native XDP, or not with the present "
			"offloads; `xdp_mode: generic` works on any interface, more slowly",
			name, lead);
	if (code == -ERANGE || (code == -EINVAL && mtu > 1500))
		return error_set(
			err, code,
			"%s: %s: its MTU (%d), or its peer's, is too large for native XDP; "
			"lower it with `ip link set %s mtu 1500`, or set `xdp_mode: generic`",
			name, lead, mtu, name);
	return error_set(err, code,
			 "%s: %s: the driver refused native XDP (%s); see `dmesg` and "
			 "`ringlb doctor`, or set `xdp_mode: generic`",
			 name, lead, strerror(-code));
}

static int explain_taken(const char *name, uint32_t ifindex, int code, struct error *err)
{
	struct bpf_xdp_query_opts attached = query(ifindex);
	uint32_t id = attached.drv_prog_id ? attached.drv_prog_id : attached.skb_prog_id;

	if (!id)
		return error_set(err, code,
				 "%s: cannot attach: a bond that it belongs to, or one of its "
				 "members, has an XDP program; detach that first",
				 name);
	return error_set(err, code,
			 "%s: cannot attach: XDP program %u is already there; detach it first "
			 "(`ip link set dev %s %s off`, or with the tool that attached it)",
			 name, id, name, attached.drv_prog_id ? "xdp" : "xdpgeneric");
}

static int create_in_mode(int program, uint32_t ifindex, uint32_t flags)
{
	LIBBPF_OPTS(bpf_link_create_opts, options, .flags = flags);

	return bpf_link_create(program, ifindex, BPF_XDP, &options);
}

/* Returns the new link, not yet pinned. */
static int create(const char *name, uint32_t ifindex, int program, enum config_xdp_mode mode,
		  struct error *notice, struct error *err)
{
	int fd = create_in_mode(program, ifindex,
				mode == XDP_MODE_GENERIC ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE);

	if (fd >= 0)
		return fd;
	if (fd == -EBUSY || fd == -EEXIST)
		return explain_taken(name, ifindex, fd, err);
	if (mode == XDP_MODE_NATIVE)
		return explain_native(name, fd, "cannot attach in native mode", err);
	if (mode == XDP_MODE_AUTO) {
		explain_native(name, fd, "falling back to generic XDP", notice);
		fd = create_in_mode(program, ifindex, XDP_FLAGS_SKB_MODE);
	}
	return fd >= 0 ? fd : error_system(err, fd, "%s: cannot attach in generic mode", name);
}

static int create_pinned(const char *pin_dir, const char *name, uint32_t ifindex, int program,
			 enum config_xdp_mode mode, struct error *notice, struct error *err)
{
	int fd = create(name, ifindex, program, mode, notice, err), result;

	if (fd < 0)
		return fd;
	result = bpf_pin_replacing(fd, pin_dir, pin_name(ifindex).text, err);
	close(fd);
	return result;
}

static int replace_program(int link, const char *name, int program, struct error *err)
{
	int result = bpf_link_update(link, program, NULL);

	return result ? error_system(err, result, "%s: cannot replace the XDP program", name) : 0;
}

/* The kernel allows one mode at a time, so this alone leaves a short gap. */
static int change_mode(const char *pin_dir, const struct link_info *link, int program,
		       enum config_xdp_mode mode, struct error *err)
{
	int result = links_detach(pin_dir, link->name, err);
	struct error ignored;

	if (result)
		return result;
	result = create_pinned(pin_dir, link->name, link->ifindex, program, mode, &ignored, err);
	if (result)
		create_pinned(pin_dir, link->name, link->ifindex, program, link->mode, &ignored,
			      &ignored);
	return result;
}

static int check_attachable(const char *pin_dir, const char *name, struct error *err)
{
	int type = ask_interface(name, SIOCGIFHWADDR).ifr_hwaddr.sa_family;
	struct link_info links[CONFIG_MAX_INTERFACES];

	if (type != ARPHRD_ETHER && type != ARPHRD_LOOPBACK)
		return error_set(err, -EINVAL, "%s: cannot attach: not an Ethernet interface",
				 name);
	if (links_list(pin_dir, links) == CONFIG_MAX_INTERFACES)
		return error_set(err, -ENOSPC,
				 "%s: cannot attach: %d interfaces are the limit; detach one first",
				 name, CONFIG_MAX_INTERFACES);
	return 0;
}

int links_find_interface(const char *name, struct error *err)
{
	int ifindex = (int)if_nametoindex(name);

	return ifindex
		       ?: error_set(err, -ENODEV,
				    "%s: cannot attach: no such interface; `ip link` lists them",
				    name);
}

int links_attach(const char *pin_dir, const char *name, int program, enum config_xdp_mode mode,
		 struct error *notice, struct error *err)
{
	int ifindex = links_find_interface(name, err);
	struct link_info link;
	int fd, result;

	if (ifindex < 0)
		return ifindex;
	notice->text[0] = '\0';
	fd = link_open(pin_dir, ifindex, &link);
	if (fd < 0) {
		result = check_attachable(pin_dir, name, err);
		return result ? result
			      : create_pinned(pin_dir, name, ifindex, program, mode, notice, err);
	}
	if (mode == XDP_MODE_AUTO || mode == link.mode)
		result = replace_program(fd, name, program, err);
	else
		result = change_mode(pin_dir, &link, program, mode, err);
	close(fd);
	return result;
}

int links_detach(const char *pin_dir, const char *name, struct error *err)
{
	uint32_t ifindex = if_nametoindex(name);
	struct link_info link;
	int fd = ifindex ? link_open(pin_dir, ifindex, &link) : -ENOENT, result;

	if (fd == -ENOENT)
		return error_set(
			err, fd, "%s: %s", name,
			ifindex ? "not attached with this --pin-dir; `ringlb status` lists what is"
				: "no such interface; `ip link` lists them");
	if (fd < 0)
		return error_system(err, fd, "%s: cannot open its link in %s", name, pin_dir);
	result = bpf_link_detach(fd);
	close(fd);
	if (result)
		return error_system(err, result, "%s: cannot detach", name);
	bpf_pin_remove(pin_dir, pin_name(ifindex).text);
	return 0;
}

int links_update(const char *pin_dir, int program, struct error *err)
{
	struct link_info links[CONFIG_MAX_INTERFACES];
	size_t count = links_list(pin_dir, links);
	int result = 0;

	for (size_t i = 0; i < count; i++) {
		int fd = link_open(pin_dir, links[i].ifindex, &links[i]);

		if (fd < 0)
			continue;
		if (!result)
			result = replace_program(fd, links[i].name, program, err);
		close(fd);
	}
	return result;
}

static int by_ifindex(const void *a, const void *b)
{
	return (int)((const struct link_info *)a)->ifindex -
	       (int)((const struct link_info *)b)->ifindex;
}

static size_t list(const char *pin_dir, struct link_info *links, bool prune)
{
	DIR *folder = opendir(pin_dir);
	const struct dirent *entry;
	size_t count = 0;

	if (!folder)
		return 0;
	while (count < CONFIG_MAX_INTERFACES && (entry = readdir(folder))) {
		int fd;

		if (strncmp(entry->d_name, PIN_PREFIX, strlen(PIN_PREFIX)) != 0)
			continue;
		fd = link_open(pin_dir, strtoul(entry->d_name + strlen(PIN_PREFIX), NULL, 10),
			       &links[count]);
		if (fd >= 0) {
			close(fd);
			count++;
		} else if (fd == -ENOENT && prune) {
			bpf_pin_remove(pin_dir, entry->d_name);
		}
	}
	closedir(folder);
	qsort(links, count, sizeof(*links), by_ifindex);
	return count;
}

size_t links_list(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES])
{
	return list(pin_dir, links, false);
}

size_t links_prune(const char *pin_dir)
{
	struct link_info links[CONFIG_MAX_INTERFACES];

	return list(pin_dir, links, true);
}
