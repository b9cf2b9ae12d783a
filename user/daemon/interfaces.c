#include "daemon/interfaces.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "daemon/attachment.h"
#include "lib/log.h"
#include "net/cover.h"

enum {
	BACKLOG_MS = 20 /* for packets that had passed the hook before the program was there */
};

static struct mnl_socket *socket_of(const struct interfaces *set)
{
	return routes_socket(set->host.routes);
}

static struct link_info *link_among(struct link_info *links, size_t count, int ifindex)
{
	for (size_t i = 0; i < count; i++)
		if ((int)links[i].ifindex == ifindex)
			return &links[i];
	return NULL;
}

static struct link_info *link_of(struct interfaces *set, int ifindex)
{
	return link_among(set->links, set->link_count, ifindex);
}

static struct wanted_interface *find_wanted(struct interfaces *set, const char *name, int ifindex)
{
	for (size_t i = 0; i < set->wanted.count; i++)
		if (!strcmp(set->wanted.list[i].name, name) ||
		    (int)set->wanted.list[i].ifindex == ifindex)
			return &set->wanted.list[i];
	return NULL;
}

/* The latest name that a device was given by is the one to wait for, should it go. */
static void want(struct interfaces *set, const char *name, int ifindex)
{
	struct wanted_interface *wanted = find_wanted(set, name, ifindex);

	if (!wanted && set->wanted.count == CONFIG_MAX_INTERFACES)
		return;
	wanted = wanted ?: &set->wanted.list[set->wanted.count++];
	*wanted = (struct wanted_interface){ .ifindex = ifindex };
	snprintf(wanted->name, sizeof(wanted->name), "%s", name);
}

static void tell_routes(const struct interfaces *set)
{
	uint32_t ifindexes[CONFIG_MAX_INTERFACES];

	for (size_t i = 0; i < set->link_count; i++)
		ifindexes[i] = set->links[i].ifindex;
	routes_set_attached(set->host.routes, ifindexes, set->link_count);
}

static int attach(struct interfaces *set, uint32_t ifindex, enum config_xdp_mode mode,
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
	tell_routes(set);
	if (*notice->text)
		log_event(LOG_WARNING, "%s", notice->text);
	log_event(LOG_INFO, "%s: attached in %s mode", link.name, config_xdp_mode_names[link.mode]);
	if (link.problem)
		log_event(LOG_WARNING, "%s %s, so nothing is balanced there", link.name,
			  link.problem);
	return 0;
}

static int detach(struct interfaces *set, struct link_info *link, struct error *err)
{
	int result = link_remove(link, set->host.pin_dir, err);

	if (result)
		return result;
	set->link_count--;
	memmove(link, link + 1, (set->links + set->link_count - link) * sizeof(*link));
	tell_routes(set);
	return 0;
}

static int raise_cover(struct interfaces *set, struct error *err)
{
	set->covered = true;
	return *set->host.config ? cover_raise(socket_of(set), *set->host.config, err) : 0;
}

static bool is_whole(struct interfaces *set)
{
	for (size_t i = 0; i < set->wanted.count; i++)
		if (!link_of(set, set->wanted.list[i].ifindex))
			return false;
	return true;
}

static void adjust_cover(struct interfaces *set)
{
	bool was_covered = set->covered;
	struct error err;

	if (!is_whole(set)) {
		if (raise_cover(set, &err) && !was_covered)
			log_event(LOG_WARNING,
				  "this host may reset connections until every interface is "
				  "attached again: %s",
				  err.text);
	} else if (set->covered) {
		poll(NULL, 0, BACKLOG_MS);
		cover_lift(socket_of(set));
		set->covered = false;
	}
}

/* The kernel allows one mode at a time, so there is a gap. The caller adjusts the cover after it.
 */
static int change_mode(struct interfaces *set, struct link_info *link, enum config_xdp_mode mode,
		       struct error *err)
{
	const struct link_info old = *link;
	struct error other, ignored;
	int result;

	if (mode == XDP_MODE_AUTO || mode == link->mode)
		return 0;
	result = raise_cover(set, &other);
	if (result)
		return error_set(err, result,
				 "%s: cannot change to %s mode, since this host would reset "
				 "connections meanwhile: %s; "
				 "move the traffic away, and `ringlb detach` first",
				 link->name, config_xdp_mode_names[mode], other.text);
	result = detach(set, link, err);
	if (result)
		return result;
	result = attach(set, old.ifindex, mode, &ignored, err);
	if (result && attach(set, old.ifindex, old.mode, &ignored, &other))
		log_event(LOG_ERR, "%s", other.text);
	return result;
}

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

/* A device that has moved to another namespace is gone too, though its link still holds. */
static void review_links(struct interfaces *set)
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
		if (detach(set, link, &err))
			log_event(LOG_ERR, "%s", err.text);
	}
}

/* A device that has refused is asked again only with `again`, since asking may cause a notice. */
static void attach_returned(struct interfaces *set, struct wanted_interface *wanted, bool again)
{
	int ifindex = devices_ask_index(socket_of(set), wanted->name);
	struct error notice, err;

	if (ifindex < 0)
		return;
	wanted->refused &= (int)wanted->ifindex == ifindex;
	wanted->ifindex = ifindex;
	if (link_of(set, ifindex) || (wanted->refused && !again))
		return;
	if (!attach(set, ifindex, set->wanted.mode, &notice, &err)) {
		wanted->refused = false;
	} else if (!wanted->refused) {
		log_event(LOG_ERR, "%s", err.text);
		wanted->refused = true;
	}
}

static void review(struct interfaces *set, bool again)
{
	if (!*set->host.config)
		return;
	review_links(set);
	for (size_t i = 0; i < set->wanted.count; i++)
		attach_returned(set, &set->wanted.list[i], again);
	if (again || set->covered == is_whole(set))
		adjust_cover(set);
}

static void on_notice(void *set)
{
	review(set, false);
}

static int keep_up(struct interfaces *set, struct link_info *link, struct error *err)
{
	int result = link_set_program(link, dataplane_program_fd(set->host.dataplane), err)
			     ?: link_pin(link, set->host.pin_dir, err);

	if (result > 0)
		log_event(LOG_WARNING, "%s: the pin of its link was gone from %s, and is back",
			  link->name, set->host.pin_dir);
	return result < 0 ? result : 0;
}

/* The data plane has moved the links that it found pinned. A failure is left to the next tick. */
void interfaces_applied(struct interfaces *set)
{
	struct error ignored;

	for (size_t i = 0; i < set->link_count; i++)
		link_set_program(&set->links[i], dataplane_program_fd(set->host.dataplane),
				 &ignored);
}

void interfaces_tick(struct interfaces *set)
{
	bool failed = false;
	struct error err;

	review(set, true);
	for (size_t i = 0; *set->host.config && i < set->link_count; i++)
		failed |= keep_up(set, &set->links[i], &err) != 0;
	if (failed && !set->upkeep_failed)
		log_event(LOG_ERR, "%s", err.text);
	set->upkeep_failed = failed;
}

int interfaces_open(struct interfaces *set, const struct interfaces_host *host, struct error *err)
{
	int count;

	memset(set, 0, sizeof(*set));
	count = links_open(host->pin_dir, set->links, err);
	if (count < 0)
		return count;
	set->host = *host;
	set->link_count = count;
	review_links(set);
	for (size_t i = 0; i < set->link_count; i++)
		want(set, set->links[i].name, set->links[i].ifindex);
	tell_routes(set);
	routes_watch_devices(host->routes, on_notice, set);
	return 0;
}

void interfaces_close(struct interfaces *set)
{
	struct error err;

	if (!set->host.routes)
		return;
	routes_watch_devices(set->host.routes, NULL, NULL);
	if (set->covered)
		cover_lift(socket_of(set));
	for (size_t i = 0; i < set->link_count; i++) {
		if (link_pin(&set->links[i], set->host.pin_dir, &err) < 0)
			log_event(LOG_ERR, "%s: forwarding ends with this daemon: %s",
				  set->links[i].name, err.text);
		close(set->links[i].fd);
	}
	set->host.routes = NULL;
	set->link_count = 0;
}

static int add(struct interfaces *set, const char *name, struct error *notice, struct error *err)
{
	int ifindex = find_device(set->host.routes, name, err), result;
	struct link_info *link;

	notice->text[0] = '\0';
	if (ifindex < 0)
		return ifindex;
	review_links(set);
	link = link_of(set, ifindex);
	result = link ? change_mode(set, link, set->wanted.mode, err)
		      : attach(set, ifindex, set->wanted.mode, notice, err);
	if (!result)
		want(set, name, ifindex);
	return result;
}

int interfaces_add(struct interfaces *set, const char *name, struct error *notice,
		   struct error *err)
{
	int result = add(set, name, notice, err);

	adjust_cover(set);
	return result;
}

int interfaces_remove(struct interfaces *set, const char *name, struct error *err)
{
	int ifindex = devices_ask_index(socket_of(set), name), result;
	struct wanted_interface *wanted = find_wanted(set, name, ifindex);
	struct link_info *link =
		link_of(set, ifindex == -ENODEV && wanted ? (int)wanted->ifindex : ifindex);

	if (ifindex < 0 && ifindex != -ENODEV)
		return error_system(err, ifindex, "%s: cannot look for the interface", name);
	if (!link && !wanted)
		return error_set(
			err, -ENOENT, "%s: %s", name,
			ifindex > 0
				? "not attached with this --pin-dir; `ringlb status` lists what is"
				: "no such interface; `ip link` lists them");
	result = link ? detach(set, link, err) : 0;
	if (result)
		return result;
	while ((wanted = find_wanted(set, name, ifindex)))
		*wanted = set->wanted.list[--set->wanted.count];
	log_event(LOG_INFO, "%s: detached", name);
	adjust_cover(set);
	return 0;
}

/* Whether the file has this name, or another name of the same device. */
static bool is_named(const struct interfaces *set, const struct config *file, const char *name)
{
	int ifindex = devices_ask_index(socket_of(set), name);

	for (size_t i = 0; file && i < file->interface_count; i++)
		if (!strcmp(file->interfaces[i], name) ||
		    (ifindex > 0 &&
		     ifindex == devices_ask_index(socket_of(set), file->interfaces[i])))
			return true;
	return false;
}

int interfaces_prepare(struct interfaces *set, const struct config *previous,
		       const struct config *next, struct error *err)
{
	bool new_mode = !previous || set->wanted.mode != next->xdp_mode;
	struct error notice;
	int result = 0;

	review_links(set);
	set->prepared = true;
	set->wanted_before = set->wanted;
	memcpy(set->links_before, set->links, sizeof(set->links));
	set->link_count_before = set->link_count;
	set->wanted.mode = next->xdp_mode;
	for (size_t i = 0; !result && new_mode && i < set->link_count; i++)
		result = change_mode(set, &set->links[i], next->xdp_mode, err);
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
		int ifindex = devices_ask_index(socket_of(set), next->interfaces[i]);

		if (link_of(set, ifindex))
			want(set, next->interfaces[i], ifindex);
	}
	/* A killed daemon may have left a cover, and ours may be for services that have gone. */
	if (!previous || !is_whole(set))
		cover_lift(socket_of(set));
	adjust_cover(set);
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
			link_among(set->links_before, set->link_count_before, link.ifindex);

		if (was ? change_mode(set, &set->links[i], was->mode, &err)
			: detach(set, &set->links[i], &err))
			log_event(LOG_ERR, "%s", err.text);
		else if (!was)
			log_event(LOG_INFO, "%s: detached", link.name);
	}
	set->wanted = set->wanted_before;
	adjust_cover(set);
}
