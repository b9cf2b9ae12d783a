/* Changes what is wanted: by `attach` and `detach`, and by a file that is loaded. */
#include <errno.h>
#include <string.h>

#include "daemon/interfaces/held.h"
#include "lib/log.h"
#include "net/cover.h"

static int find_device(const struct routes *routes, const char *name, struct error *err)
{
	int ifindex = devices_ask_index(routes_socket(routes), name);

	if (ifindex == -ENODEV)
		return error_set(err, ifindex,
				 "%s: cannot attach: no such interface; `ip link` lists them",
				 name);
	return ifindex < 0 ? error_system(err, ifindex, "%s: cannot look for the interface", name)
			   : ifindex;
}

int interfaces_exist(const struct routes *routes, const struct config *file, struct error *err)
{
	for (size_t i = 0; i < file->interface_count; i++) {
		int ifindex = find_device(routes, file->interfaces[i], err);

		if (ifindex < 0)
			return ifindex;
	}
	return 0;
}

static int add(struct interfaces *set, const char *name, struct error *notice, struct error *err)
{
	int ifindex = find_device(set->host.routes, name, err), result = 0;
	struct link_info *link;

	notice->text[0] = '\0';
	if (ifindex < 0)
		return ifindex;
	held_review(set);
	link = held_link(set, ifindex);
	if (!link)
		result = held_attach(set, ifindex, set->wanted.mode, notice, err);
	else if (set->wanted.mode != XDP_MODE_AUTO)
		result = held_change_mode(set, link, set->wanted.mode, err);
	if (!result)
		held_want(set, name, ifindex);
	return result;
}

int interfaces_add(struct interfaces *set, const char *name, struct error *notice,
		   struct error *err)
{
	int result = add(set, name, notice, err);

	held_adjust_cover(set);
	return result;
}

int interfaces_remove(struct interfaces *set, const char *name, struct error *err)
{
	int ifindex = devices_ask_index(held_socket(set), name), result;
	struct wanted_interface *wanted = held_find_wanted(set, name, ifindex);
	struct link_info *link =
		held_link(set, ifindex == -ENODEV && wanted ? (int)wanted->ifindex : ifindex);

	if (ifindex < 0 && ifindex != -ENODEV)
		return error_system(err, ifindex, "%s: cannot look for the interface", name);
	if (!link && !wanted)
		return error_set(
			err, -ENOENT, "%s: %s", name,
			ifindex > 0
				? "not attached with this --pin-dir; `ringlb status` lists what is"
				: "no such interface; `ip link` lists them");
	result = link ? held_detach(set, link, err) : 0;
	if (result)
		return result;
	while ((wanted = held_find_wanted(set, name, ifindex)))
		*wanted = set->wanted.list[--set->wanted.count];
	log_event(LOG_INFO, "%s: detached", name);
	held_adjust_cover(set);
	return 0;
}

/* Whether the file has this name, or another name of the same device. */
static bool is_named(const struct interfaces *set, const struct config *file, const char *name)
{
	int ifindex = devices_ask_index(held_socket(set), name);

	for (size_t i = 0; file && i < file->interface_count; i++)
		if (!strcmp(file->interfaces[i], name) ||
		    (ifindex > 0 &&
		     ifindex == devices_ask_index(held_socket(set), file->interfaces[i])))
			return true;
	return false;
}

/* `auto` tries native mode again only where the file had ruled it out: after a fall-back, each try
 * would cost packets. */
static bool asks_for_change(const struct interfaces *set, const struct config *previous,
			    enum config_xdp_mode mode)
{
	if (mode == XDP_MODE_AUTO)
		return previous && set->wanted.mode == XDP_MODE_GENERIC;
	return !previous || set->wanted.mode != mode;
}

int interfaces_prepare(struct interfaces *set, const struct config *previous,
		       const struct config *next, struct error *err)
{
	bool new_mode = asks_for_change(set, previous, next->xdp_mode);
	struct error notice;
	int result = 0;

	held_review(set);
	set->prepared = true;
	set->wanted_before = set->wanted;
	memcpy(set->links_before, set->links, sizeof(set->links));
	set->link_count_before = set->link_count;
	set->wanted.mode = next->xdp_mode;
	for (size_t i = 0; !result && new_mode && i < set->link_count; i++)
		result = held_change_mode(set, &set->links[i], next->xdp_mode, err);
	for (size_t i = 0; !result && i < next->interface_count; i++)
		if (!is_named(set, previous, next->interfaces[i]))
			result = add(set, next->interfaces[i], &notice, err);
	return result;
}

void interfaces_commit(struct interfaces *set, const struct config *previous,
		       const struct config *next)
{
	struct error err;

	set->prepared = false;
	for (size_t i = 0; previous && i < previous->interface_count; i++) {
		const char *name = previous->interfaces[i];
		int result = is_named(set, next, name) ? 0 : interfaces_remove(set, name, &err);

		if (result && result != -ENOENT)
			log_event(LOG_ERR, "%s", err.text);
	}
	for (size_t i = 0; i < next->interface_count; i++) {
		int ifindex = devices_ask_index(held_socket(set), next->interfaces[i]);

		if (held_link(set, ifindex))
			held_want(set, next->interfaces[i], ifindex);
	}
	/* A killed daemon may have left a cover, and ours may be for services that have gone. */
	if (!previous || !held_is_whole(set))
		cover_lift(held_socket(set));
	held_adjust_cover(set);
}

void interfaces_undo(struct interfaces *set)
{
	struct error err;

	if (!set->prepared)
		return;
	set->prepared = false;
	for (size_t i = set->link_count; i--;) {
		const struct link_info link = set->links[i];
		const struct link_info *was =
			held_link_among(set->links_before, set->link_count_before, link.ifindex);

		if (was ? held_change_mode(set, &set->links[i], was->mode, &err)
			: held_detach(set, &set->links[i], &err))
			log_event(LOG_ERR, "%s", err.text);
		else if (!was)
			log_event(LOG_INFO, "%s: detached", link.name);
	}
	set->wanted = set->wanted_before;
	held_adjust_cover(set);
}
