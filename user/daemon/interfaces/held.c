#include "daemon/interfaces/held.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>

#include "daemon/interfaces/attachment.h"
#include "lib/log.h"
#include "net/cover.h"

enum {
	BACKLOG_MS = 20 /* for packets that had passed the hook before the program was there */
};

struct mnl_socket *held_socket(const struct interfaces *set)
{
	return routes_socket(set->host.routes);
}

struct link_info *held_link_among(struct link_info *links, size_t count, int ifindex)
{
	for (size_t i = 0; i < count; i++)
		if ((int)links[i].ifindex == ifindex)
			return &links[i];
	return NULL;
}

struct link_info *held_link(struct interfaces *set, int ifindex)
{
	return held_link_among(set->links, set->link_count, ifindex);
}

struct wanted_interface *held_find_wanted(struct interfaces *set, const char *name, int ifindex)
{
	for (size_t i = 0; i < set->wanted.count; i++)
		if (!strcmp(set->wanted.list[i].name, name) ||
		    (int)set->wanted.list[i].ifindex == ifindex)
			return &set->wanted.list[i];
	return NULL;
}

void held_want(struct interfaces *set, const char *name, int ifindex)
{
	struct wanted_interface *wanted = held_find_wanted(set, name, ifindex);

	if (!wanted && set->wanted.count == CONFIG_MAX_INTERFACES)
		return;
	wanted = wanted ?: &set->wanted.list[set->wanted.count++];
	*wanted = (struct wanted_interface){ .ifindex = ifindex };
	snprintf(wanted->name, sizeof(wanted->name), "%s", name);
}

void held_tell_routes(const struct interfaces *set)
{
	uint32_t ifindexes[CONFIG_MAX_INTERFACES];

	for (size_t i = 0; i < set->link_count; i++)
		ifindexes[i] = set->links[i].ifindex;
	routes_set_attached(set->host.routes, ifindexes, set->link_count);
}

int held_attach(struct interfaces *set, uint32_t ifindex, enum config_xdp_mode mode,
		struct error *notice, struct error *err)
{
	const struct attachment wish = { set->host.routes, set->host.pin_dir,
					 dataplane_program_fd(set->host.dataplane), ifindex, mode };
	size_t at = set->link_count;
	struct link_info link;
	int result;

	if (set->link_count == CONFIG_MAX_INTERFACES)
		return error_set(err, -ENOSPC,
				 "cannot attach: %d interfaces are the limit; detach one first",
				 CONFIG_MAX_INTERFACES);
	result = attachment_make(&wish, &link, notice, err);
	if (result)
		return result;
	for (; at && set->links[at - 1].ifindex > ifindex; at--)
		set->links[at] = set->links[at - 1];
	set->links[at] = link;
	set->link_count++;
	held_tell_routes(set);
	if (*notice->text)
		log_event(LOG_WARNING, "%s", notice->text);
	log_event(LOG_INFO, "%s: attached in %s mode", link.name, config_xdp_mode_names[link.mode]);
	if (link.problem)
		log_event(LOG_WARNING, "%s %s, so nothing is balanced there", link.name,
			  link.problem);
	return 0;
}

int held_detach(struct interfaces *set, struct link_info *link, struct error *err)
{
	int result = link_remove(link, set->host.pin_dir, err);

	if (result)
		return result;
	set->link_count--;
	memmove(link, link + 1, (set->links + set->link_count - link) * sizeof(*link));
	held_tell_routes(set);
	return 0;
}

static int raise_cover(struct interfaces *set, struct error *err)
{
	set->covered = true;
	return *set->host.config ? cover_raise(held_socket(set), *set->host.config, err) : 0;
}

bool held_is_whole(struct interfaces *set)
{
	for (size_t i = 0; i < set->wanted.count; i++)
		if (!held_link(set, set->wanted.list[i].ifindex))
			return false;
	return true;
}

void held_adjust_cover(struct interfaces *set)
{
	bool was_covered = set->covered;
	struct error err;

	if (!held_is_whole(set)) {
		if (raise_cover(set, &err) && !was_covered)
			log_event(LOG_WARNING,
				  "this host may reset connections until every interface is "
				  "attached again: %s",
				  err.text);
	} else if (set->covered) {
		poll(NULL, 0, BACKLOG_MS);
		cover_lift(held_socket(set));
		set->covered = false;
	}
}

int held_change_mode(struct interfaces *set, struct link_info *link, enum config_xdp_mode mode,
		     struct error *err)
{
	const struct link_info old = *link;
	struct error other, ignored;
	int result;

	if (link->mode == (mode == XDP_MODE_AUTO ? XDP_MODE_NATIVE : mode))
		return 0;
	result = raise_cover(set, &other);
	if (result && mode == XDP_MODE_AUTO) {
		log_event(LOG_WARNING, "%s stays in generic mode: %s", link->name, other.text);
		return 0;
	}
	if (result)
		return error_set(err, result,
				 "%s: cannot change to %s mode, since this host would reset "
				 "connections meanwhile: %s; "
				 "move the traffic away, and `ringlb detach` first",
				 link->name, config_xdp_mode_names[mode], other.text);
	result = held_detach(set, link, err);
	if (result)
		return result;
	result = held_attach(set, old.ifindex, mode, &ignored, err);
	if (result && held_attach(set, old.ifindex, old.mode, &ignored, &other))
		log_event(LOG_ERR, "%s", other.text);
	return result;
}

static void note_link_state(struct link_info *link, const struct device *device)
{
	const char *problem = device_link_problem(device);

	memcpy(link->name, device->name, sizeof(link->name));
	if (problem && problem != link->problem)
		log_event(LOG_WARNING, "%s %s, so nothing is balanced there", link->name, problem);
	else if (!problem && link->problem)
		log_event(LOG_NOTICE, "%s has its link again", link->name);
	link->problem = problem;
}

void held_review(struct interfaces *set)
{
	const struct item_set *devices = routes_fresh_devices(set->host.routes);
	struct error err;

	for (size_t i = set->link_count; i--;) {
		struct link_info *link = &set->links[i];
		const struct device *device = devices_find(devices, link->ifindex);

		if (device && !link_is_gone(link)) {
			note_link_state(link, device);
			continue;
		}
		log_event(LOG_WARNING, "%s: the interface or its link is gone", link->name);
		if (held_detach(set, link, &err))
			log_event(LOG_ERR, "%s", err.text);
	}
}
