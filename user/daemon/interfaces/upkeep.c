/* Keeps the wanted interfaces attached and pinned, from the daemon's start to its end. */
#include <string.h>
#include <unistd.h>

#include "daemon/interfaces/held.h"
#include "lib/log.h"
#include "net/cover.h"

/* With a native program on it, a new bond could not be given just any mode or port. */
static bool is_empty_bond(const struct item_set *devices, uint32_t ifindex)
{
	const struct device *bond = devices_find(devices, ifindex);

	if (!bond || bond->kind != DEVICE_BOND)
		return false;
	for (size_t i = 0; i < devices->count; i++)
		if (((const struct device *)devices->items[i])->master == ifindex)
			return false;
	return true;
}

/* A device that has refused is asked again only with `again`, since asking may cause a notice. */
static void attach_returned(struct interfaces *set, struct wanted_interface *wanted, bool again)
{
	int ifindex = devices_ask_index(held_socket(set), wanted->name);
	struct error notice, err;

	if (ifindex < 0)
		return;
	wanted->refused &= (int)wanted->ifindex == ifindex;
	wanted->ifindex = ifindex;
	if (held_link(set, ifindex) || (wanted->refused && !again) ||
	    is_empty_bond(routes_fresh_devices(set->host.routes), ifindex))
		return;
	if (!held_attach(set, ifindex, set->wanted.mode, &notice, &err)) {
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
	held_review(set);
	for (size_t i = 0; i < set->wanted.count; i++)
		attach_returned(set, &set->wanted.list[i], again);
	if (again || set->covered == held_is_whole(set))
		held_adjust_cover(set);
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
	held_review(set);
	for (size_t i = 0; i < set->link_count; i++)
		held_want(set, set->links[i].name, set->links[i].ifindex);
	held_tell_routes(set);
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
		cover_lift(held_socket(set));
	for (size_t i = 0; i < set->link_count; i++) {
		if (link_pin(&set->links[i], set->host.pin_dir, &err) < 0)
			log_event(LOG_ERR, "%s: forwarding ends with this daemon: %s",
				  set->links[i].name, err.text);
		close(set->links[i].fd);
	}
	set->host.routes = NULL;
	set->link_count = 0;
}
