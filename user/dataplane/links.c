#include "dataplane/links.h"

#include <bpf/bpf.h>
#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <linux/if_link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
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

static uint32_t program_id(int program)
{
	struct bpf_prog_info info = { 0 };
	uint32_t size = sizeof(info);

	return bpf_obj_get_info_by_fd(program, &info, &size) ? 0 : info.id;
}

int link_create(struct link_info *link, int program)
{
	LIBBPF_OPTS(bpf_link_create_opts, options,
		    .flags = link->mode == XDP_MODE_GENERIC ? XDP_FLAGS_SKB_MODE
							    : XDP_FLAGS_DRV_MODE);

	link->fd = bpf_link_create(program, link->ifindex, BPF_XDP, &options);
	link->prog_id = program_id(program);
	return link->fd < 0 ? link->fd : 0;
}

int link_pin(const struct link_info *link, const char *pin_dir, struct error *err)
{
	char path[PATH_MAX];
	int result;

	snprintf(path, sizeof(path), "%s/%s", pin_dir, pin_name(link->ifindex).text);
	if (!access(path, F_OK))
		return 0;
	result = bpf_prepare_pin_dir(pin_dir, err);
	if (result)
		return result;
	/* In one step: under another name, a kill would leave it attached and unknown. */
	return bpf_obj_pin(link->fd, path) ? error_system(err, -errno, "cannot pin %s", path) : 1;
}

int link_set_program(struct link_info *link, int program, struct error *err)
{
	uint32_t id = program_id(program);
	int result = id && id == link->prog_id ? 0 : bpf_link_update(link->fd, program, NULL);

	if (result)
		return error_system(err, result, "%s: cannot replace the XDP program", link->name);
	link->prog_id = id;
	return 0;
}

bool link_is_gone(struct link_info *link)
{
	struct bpf_link_info info = { 0 };
	uint32_t size = sizeof(info);

	if (bpf_obj_get_info_by_fd(link->fd, &info, &size))
		return false;
	link->prog_id = info.prog_id;
	return !info.xdp.ifindex;
}

int link_remove(struct link_info *link, const char *pin_dir, struct error *err)
{
	int result = bpf_link_detach(link->fd);

	if (result)
		return error_system(err, result, "%s: cannot detach", link->name);
	bpf_pin_remove(pin_dir, pin_name(link->ifindex).text);
	close(link->fd);
	link->fd = -1;
	return 0;
}

static int query(uint32_t ifindex, uint32_t *id, enum config_xdp_mode *mode)
{
	struct bpf_xdp_query_opts attached = { .sz = sizeof(attached) };
	int result = bpf_xdp_query(ifindex, 0, &attached);

	*mode = attached.skb_prog_id ? XDP_MODE_GENERIC : XDP_MODE_NATIVE;
	*id = attached.skb_prog_id ?: attached.drv_prog_id;
	return result;
}

uint32_t link_program_on(uint32_t ifindex, enum config_xdp_mode *mode)
{
	uint32_t id;

	query(ifindex, &id, mode);
	return id;
}

/* -ENOENT if there is no such pin, or its interface is gone. */
static int open_pinned(const char *pin_dir, uint32_t ifindex, struct link_info *out)
{
	uint32_t id;
	int result;

	*out = (struct link_info){ .ifindex = ifindex,
				   .fd = bpf_pin_open(pin_dir, pin_name(ifindex).text) };
	if (out->fd < 0)
		return out->fd;
	result = link_is_gone(out) ? -ENOENT : query(ifindex, &id, &out->mode);
	if (result)
		close(out->fd);
	else if (!if_indextoname(ifindex, out->name))
		snprintf(out->name, sizeof(out->name), "#%u", ifindex);
	return result;
}

static void close_all(struct link_info *links, int count)
{
	for (int i = 0; i < count; i++) {
		close(links[i].fd);
		links[i].fd = -1;
	}
}

static int by_ifindex(const void *a, const void *b)
{
	return (int)((const struct link_info *)a)->ifindex -
	       (int)((const struct link_info *)b)->ifindex;
}

static int open_all(const char *pin_dir, struct link_info *links, bool prune)
{
	DIR *folder = opendir(pin_dir);
	const struct dirent *entry;
	int count = 0, result = 0;

	if (!folder)
		return errno == ENOENT ? 0 : -errno;
	while (!result && count < CONFIG_MAX_INTERFACES && (entry = readdir(folder))) {
		if (strncmp(entry->d_name, PIN_PREFIX, strlen(PIN_PREFIX)) != 0)
			continue;
		result = open_pinned(pin_dir, strtoul(entry->d_name + strlen(PIN_PREFIX), NULL, 10),
				     &links[count]);
		count += !result;
		if (result == -ENOENT && prune)
			bpf_pin_remove(pin_dir, entry->d_name);
		if (result == -ENOENT)
			result = 0;
	}
	closedir(folder);
	if (result)
		close_all(links, count);
	qsort(links, count, sizeof(*links), by_ifindex);
	return result ?: count;
}

int links_open(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES],
	       struct error *err)
{
	int count = open_all(pin_dir, links, true);

	if (count < 0)
		error_system(err, count, "cannot open the links in %s", pin_dir);
	return count;
}

size_t links_list(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES])
{
	int count = open_all(pin_dir, links, false);

	close_all(links, count);
	return count < 0 ? 0 : count;
}

bool links_prune(const char *pin_dir)
{
	struct link_info links[CONFIG_MAX_INTERFACES];
	int count = open_all(pin_dir, links, true);

	close_all(links, count);
	return count;
}

int links_update(const char *pin_dir, int program, struct error *err)
{
	struct link_info links[CONFIG_MAX_INTERFACES] = { 0 };
	int count = links_open(pin_dir, links, err), result = 0;

	for (int i = 0; !result && i < count; i++)
		result = link_set_program(&links[i], program, err);
	close_all(links, count);
	return count < 0 ? count : result;
}

int links_detach(const char *pin_dir, const char *name, struct error *err)
{
	uint32_t ifindex = if_nametoindex(name);
	struct link_info link;
	int result;

	if (!ifindex && errno != ENODEV)
		return error_system(err, -errno, "%s: cannot look for the interface", name);
	if (!ifindex)
		return error_set(err, -ENOENT, "%s: no such interface; `ip link` lists them", name);
	result = open_pinned(pin_dir, ifindex, &link);
	if (result == -ENOENT)
		return error_set(
			err, result,
			"%s: not attached with this --pin-dir; `ringlb status` lists what is",
			name);
	if (result)
		return error_system(err, result, "%s: cannot open its link in %s", name, pin_dir);
	result = link_remove(&link, pin_dir, err);
	if (result)
		close(link.fd);
	return result;
}
