#include "daemon/interfaces.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "lib/log.h"

static int position(const char names[][IF_NAMESIZE], size_t count, const char *name)
{
	for (size_t i = 0; i < count; i++)
		if (!strcmp(names[i], name))
			return (int)i;
	return -1;
}

static bool names(const struct config *config, const char *name)
{
	return config && position(config->interfaces, config->interface_count, name) >= 0;
}

static bool wants(const struct interfaces *set, const char *name)
{
	return position(set->wanted, set->wanted_count, name) >= 0;
}

static const struct link_info *link_of(const struct interfaces *set, uint32_t ifindex)
{
	for (size_t i = 0; i < set->link_count; i++)
		if (set->links[i].ifindex == ifindex)
			return &set->links[i];
	return NULL;
}

static void want(struct interfaces *set, const char *name)
{
	if (!wants(set, name) && set->wanted_count < CONFIG_MAX_INTERFACES)
		snprintf(set->wanted[set->wanted_count++], IF_NAMESIZE, "%s", name);
}

static void list_links(struct interfaces *set)
{
	set->link_count = links_list(set->pin_dir, set->links);
}

void interfaces_adopt(struct interfaces *set, const char *pin_dir, enum config_xdp_mode mode)
{
	*set = (struct interfaces){ .pin_dir = pin_dir, .mode = mode };
	links_prune(pin_dir);
	list_links(set);
	for (size_t i = 0; i < set->link_count; i++)
		want(set, set->links[i].name);
}

int interfaces_attach(struct interfaces *set, const char *name, int program, struct error *notice)
{
	struct error err;
	int result = links_attach(set->pin_dir, name, program, set->mode, notice, &err);
	const struct link_info *link;

	list_links(set);
	if (result)
		return error_set(notice, result, "%s", err.text);
	want(set, name);
	if (*notice->text)
		log_event(LOG_WARNING, "%s", notice->text);
	link = link_of(set, if_nametoindex(name));
	if (link)
		log_event(LOG_INFO, "%s: attached in %s mode", name,
			  config_xdp_mode_names[link->mode]);
	return 0;
}

int interfaces_detach(struct interfaces *set, const char *name, struct error *err)
{
	int result = links_detach(set->pin_dir, name, err);
	int at = position(set->wanted, set->wanted_count, name);

	list_links(set);
	if (result && !(result == -ENOENT && at >= 0))
		return result;
	if (at >= 0)
		memmove(set->wanted[at], set->wanted[--set->wanted_count], IF_NAMESIZE);
	log_event(LOG_INFO, "%s: detached", name);
	return 0;
}

int interfaces_extend(struct interfaces *set, const struct config *previous,
		      const struct config *next, int program, struct error *err)
{
	bool new_mode = !previous || set->mode != next->xdp_mode;
	int result = 0;

	set->mode = next->xdp_mode;
	for (size_t i = 0; !result && new_mode && i < set->link_count; i++) {
		struct link_info link = set->links[i];

		if (set->mode != XDP_MODE_AUTO && set->mode != link.mode)
			result = interfaces_attach(set, link.name, program, err);
	}
	for (size_t i = 0; !result && i < next->interface_count; i++)
		if (!names(previous, next->interfaces[i]))
			result = interfaces_attach(set, next->interfaces[i], program, err);
	return result;
}

void interfaces_restore(struct interfaces *set, const struct interfaces *before, int program)
{
	struct error ignored;

	for (size_t i = 0; i < set->link_count; i++) {
		const struct link_info *link = &set->links[i],
				       *was = link_of(before, link->ifindex);

		if (!was && !links_detach(set->pin_dir, link->name, &ignored))
			log_event(LOG_INFO, "%s: detached", link->name);
		else if (was && was->mode != link->mode)
			links_attach(set->pin_dir, link->name, program, was->mode, &ignored,
				     &ignored);
	}
	*set = *before;
	list_links(set);
}

void interfaces_retire(struct interfaces *set, const struct config *previous,
		       const struct config *next)
{
	struct error err;

	for (size_t i = 0; i < previous->interface_count; i++) {
		const char *name = previous->interfaces[i];

		if (!names(next, name) && wants(set, name) && interfaces_detach(set, name, &err))
			log_event(LOG_ERR, "%s", err.text);
	}
}

bool interfaces_check(struct interfaces *set, int program)
{
	const struct interfaces before = *set;
	bool changed = false;
	struct error err;

	list_links(set);
	for (size_t i = 0; i < before.link_count; i++)
		if (!link_of(set, before.links[i].ifindex)) {
			log_event(LOG_WARNING, "%s: the interface or its link is gone",
				  before.links[i].name);
			links_prune(set->pin_dir);
			changed = true;
		}
	for (size_t i = 0; i < set->wanted_count; i++) {
		uint32_t ifindex = if_nametoindex(set->wanted[i]);

		if (!ifindex || link_of(set, ifindex))
			continue;
		if (!interfaces_attach(set, set->wanted[i], program, &err))
			changed = true;
		else if (set->refused[i] != ifindex)
			log_event(LOG_ERR, "%s", err.text);
		set->refused[i] = ifindex;
	}
	return changed;
}
